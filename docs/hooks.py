"""MkDocs hooks: notebooks become pages, equations become MathML, and the routes become tables of combinations."""

import base64
import html
import inspect
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from bayessae import PovertyMap
from bayessae.engines import routes
from bayessae.engines.routes import Option

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
TABLE = re.compile(r"<!-- table: (\w+) -->")
#: Options that cannot be written without another.
WRITTEN_WITH = {Option.AMOUNTS: {Option.BINOMIAL}, Option.POWER: {Option.VARIANCE_BY}}


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, pictures = _page(path)
        for name, content in {path.name: path.read_bytes(), f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Adapt pages that are written to be read in the repository too."""
    markdown = TABLE.sub(lambda match: TABLES[match[1]](), markdown)
    markdown = markdown.replace(r"\|", "|")  # Only GitHub needs this escape in a table's code.
    # The notebooks lie beside the manual there, and inside it here.
    if page.file.src_uri.startswith("notebooks/"):
        return markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\(\.\./([./]*notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def on_page_content(content, **_):
    def mathml(match):
        tag, latex = match.groups()
        equation = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        equation = re.sub(r"<m[io]>(&#x0007E;|~)</m[io]>", "<mo>∼</mo>", equation)  # \sim is a relation, with spaces.
        return f'<{tag} class="equation">{equation}</{tag}>'

    return EQUATION.sub(mathml, content)


def _page(path):
    """Return a notebook as Markdown, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", source))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({name})")
            elif "text/html" in data:
                table = re.search(r"<table.*?>(.*)</table>", data["text/html"], re.S)[1]
                parts.append(f'<div class="output"><table>{table}</table></div>')
            else:
                text = data.get("text/plain") or "".join(output["text"])
                parts.append(f'<pre class="output">{html.escape(text)}</pre>')
    parts.append(f"To run this page yourself, [download the notebook]({path.name}).")
    return "\n\n".join(parts), pictures


def refused_pairs():
    rows = [(_listed(one), _listed(other), reason) for one, other, reason in routes.REFUSALS]
    lacking = [option for option in Option if not _in_poverty_map(option)]
    return _table(["none of", "goes with any of", "because"], rows) + f"\n\n`PovertyMap` has no {_listed(lacking)}."


def _in_poverty_map(option):
    keywords = set(re.findall(r"(\w+)=", option))
    return keywords <= set(inspect.signature(PovertyMap).parameters)


def single_options():
    """Tabulate the engine and the frequentist methods of a model with one option."""
    rows = [("none", *_offers(frozenset()))]
    rows += [(_listed([option]), *_offers(frozenset({option, *WRITTEN_WITH.get(option, ())}))) for option in Option]
    return _table(["option", 'engine of `"hb"`', "other methods"], rows)


def _offers(options):
    route = routes.route(options, "hb")
    engine = f'`"{route.engine or "nuts"}"`' + (", by Gibbs sampling" if route.gibbs else "")
    return engine, _quoted(method for method in routes.methods(options) if method != "hb") or "none"


def estimators():
    """Tabulate the rules, in the order in which they are tried."""
    rows = [
        (_quoted(rule.methods), rule.estimator.replace("*", r"\*"), _listed(rule.needs), _allowed(rule.allows))
        for rule in routes.RULES
    ]
    return _table(["method", "estimator", "needs", "also takes"], rows)


def _allowed(options):
    """Name the options, or the others if those are fewer."""
    others = routes.EVERY - options
    if not others:
        return "everything"
    if len(others) < len(options):
        return f"everything but {_listed(others)}"
    return _listed(options) or "nothing"


def _listed(options):
    """Write the options as code, in the order of `Option`."""
    words = [option.replace("'", '"') for option in Option if option in options]
    return ", ".join(f"`{name}`" for text in words for name in re.split(", | or ", text))


def _quoted(methods):
    return ", ".join(f'`"{method}"`' for method in methods)


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


TABLES = {"refused_pairs": refused_pairs, "single_options": single_options, "estimators": estimators}
