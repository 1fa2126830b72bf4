"""For MkDocs: where a page says <!-- members -->, link to each method, function and attribute that it documents."""

import re

MARKER = "<!-- members -->"
MEMBER = re.compile(r'<div class="doc doc-object doc-(function|attribute)">\s*<h\d id="([^"]+)"')
# The docstring parser reads this type as a subtraction.
ARRAY_LIKE = re.compile(r"(?<=array)((?:</span>)?) - (?=(?:<span[^>]*>)?like)")


def on_page_content(html, **_):
    members = MEMBER.findall(html) if MARKER in html else []
    titles = {"function": "Methods" if "doc-object doc-class" in html else "Functions", "attribute": "Attributes"}
    lists = []
    for kind, title in titles.items():
        anchors = sorted(anchor for own, anchor in members if own == kind)
        if links := [f'<a href="#{anchor}"><code>{anchor.rpartition(".")[2]}</code></a>' for anchor in anchors]:
            lists.append(f"<p><strong>{title}:</strong> {', '.join(links)}</p>")
    return ARRAY_LIKE.sub(r"\1-", html).replace(MARKER, "\n".join(lists))
