"""HTML as a tree of elements, so that every string is escaped when it is written."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, tostring

# Should escaping ever fail, the browser is still to run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9dd }
h3 { font-size: 1rem; margin: 1.4rem 0 .3rem }
h3.drifting { color: #9a3412 }
.scroll { overflow: auto; max-height: 36rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .15rem .7rem; text-align: left; vertical-align: top }
th { background: #e8ecf0; position: sticky; top: 0 }
tr:nth-child(odd) td { background: #f6f8fa }
.number { text-align: right; white-space: nowrap }
.cautions { background: #fff7e6; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem }
pre { background: #f6f8fa; padding: .8rem; white-space: pre-wrap; font-size: 13px }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0 }
@media print { .scroll { max-height: none } }
"""


def tag(name: str, content: str | Iterable[Element] = "", /, **attributes: str) -> Element:
    """An attribute's name loses its trailing underscore, as in `class_`."""
    element = Element(name, {key.rstrip("_"): value for key, value in attributes.items()})
    if isinstance(content, str):
        element.text = content
    else:
        element.extend(list(content))
    return element


def table(columns: Mapping[str, Sequence[str]], numeric: Iterable[str] = ()) -> Element:
    right = set(numeric)

    def row(name: str, cells: Iterable[str]) -> Element:
        kinds = [{"class_": "number"} if title in right else {} for title in columns]
        return tag("tr", [tag(name, cell, **k) for cell, k in zip(cells, kinds, strict=True)])

    body = [row("td", cells) for cells in zip(*columns.values(), strict=True)]
    return tag("div", [tag("table", [row("th", columns), *body])], class_="scroll")


def data_url(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def document(title: str, generator: str, body: Iterable[Element]) -> str:
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content=generator),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", _STYLE),
    ]
    page = tag("html", [tag("head", head), tag("body", body)], lang="en")
    return "<!DOCTYPE html>\n" + tostring(page, encoding="unicode", method="html") + "\n"
