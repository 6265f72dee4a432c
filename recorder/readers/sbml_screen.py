"""A pass over SBML before libSBML sees it, for what that would crash on or pass over."""

import re
from xml.parsers import expat

from recorder.readers import limits
from recorder.readers.source import Source
from schemas.errors import AllstepsError

_DECLARATION = re.compile(r"\A(\s*)(?:<\?xml\s[^>]*\?>)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (\w+)")


def screen(source: Source) -> tuple[str, set[str]]:
    """The text as libSBML needs it, and the packages that it uses."""
    text = _DECLARATION.sub(r'<?xml version="1.0" encoding="UTF-8"?>\1', source.text, count=1)
    return text, _Screen(source.title).run(text)


class _Screen:
    def __init__(self, title: str) -> None:
        self.title = title
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.open: list[str] = []
        self.ids: list[str] = []
        self.children = [0]
        self.required: set[str] = set()
        self.used: set[str] = set()

    @property
    def where(self) -> str:
        return f"{self.title}, line {self.parser.CurrentLineNumber},"

    def run(self, text: str) -> set[str]:
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.EntityDeclHandler = self.refuse_entity
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise AllstepsError(
                f"{self.title}, line {error.lineno}, is not well-formed XML: "
                f"{expat.ErrorString(error.code)}. Correct it, or export the model again."
            ) from None
        return self.used

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.children[-1] += 1
        if len(self.open) > limits.MAX_DEPTH + 10:  # mathematics starts some levels down
            raise limits.too_deep(self.where)
        if self.children[-1] > limits.MAX_OPERANDS + 1 and self.open[-1] == "apply":
            raise limits.too_long(self.where)
        self.open.append(tag.rpartition(" ")[2])
        self.ids.append(attributes.get("id", ""))
        self.children.append(0)
        for name in (tag, *attributes):
            if "/level3/" in name and (found := _PACKAGE.fullmatch(name)):
                self.meet(found[1], found[2], attributes.get(name))

    def end(self, tag: str) -> None:
        self.open.pop()
        self.ids.pop()
        self.children.pop()

    def meet(self, package: str, construct: str, value: str | None) -> None:
        if len(self.open) == 1:
            if construct == "required" and value in ("true", "1"):
                self.required.add(package)
        elif "annotation" not in self.open and not construct.startswith("listOf"):
            # Uncertainties describe how well a value is known, and leave it as it is.
            harmless = package == "comp" or "listOfUncertainties" in self.open
            if package in self.required and not harmless:
                holder = next((name for name in reversed(self.ids) if name), "the model")
                raise AllstepsError(
                    f"{self.where} uses '{construct}' of the SBML package '{package}' in "
                    f"'{holder}', which is not supported. Export the model as core SBML."
                )
            self.used.add(package)

    def refuse_entity(self, name: str, *_: object) -> None:
        raise AllstepsError(
            f"{self.where} declares the XML entity '{name}', which SBML has no use for. "
            "Remove the DOCTYPE."
        )
