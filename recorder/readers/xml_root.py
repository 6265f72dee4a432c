"""The root element of XML that may be cut short or malformed, which tells what the file is."""

import re

_COMMENT_OR_TAG = re.compile(r"<!--.*?(?:-->|\Z)|<(?:[\w.-]+:)?([A-Za-z][\w.-]*)", re.DOTALL)


def root_element(text: str) -> str:
    """Its name without any prefix, or an empty string if the text is no XML."""
    tags = _COMMENT_OR_TAG.finditer(text) if text.startswith("<") else ()
    return next((tag[1] for tag in tags if tag[1]), "")
