"""`allsteps verify`."""

from typing import Annotated

from typer import Argument


def verify(
    archive: Annotated[str, Argument(metavar="ARCHIVE", help="A single file or a folder.")],
) -> None:
    """Check an archive's checksums and completeness, and replay it against its model.

    \b
    Example:
      allsteps verify d.h5
    """
    from allsteps.api import verify_and_pack

    intact = verify_and_pack.verify(archive, progress=True)
    print(f"{archive} is intact: {intact._size}.")
