"""What MkDocs adds to the pages: the README as the first, the examples, the changelog, and equations as MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](docs/", "](").replace("[CITATION.cff](CITATION.cff)", "`CITATION.cff`")
    readme = readme.replace("](CHANGELOG.md)", "](changelog.md)").replace("](examples)", "](examples.md)")
    examples = "# Examples\n\nThese are the scripts in `examples/`.\n"
    for path in sorted(ROOT.glob("examples/*.py")):
        examples += f"\n## {path.stem}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "examples.md", content=examples))
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changelog))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(
        r"\]\(\.\./examples(?:/(\w+)\.py)?\)", lambda x: f"](examples.md{'#' + x[1] if x[1] else ''})", markdown
    )
    return re.sub(r"```math\n(.*?)\n```", lambda match: mathml(match[1]), markdown, flags=re.DOTALL)


def mathml(latex):
    """Browsers draw MathML by themselves, so the site needs no script from elsewhere."""

    def cell(text):
        text = re.sub(r"\\tfrac(\d)(\d)", r"\\frac{\1}{\2}", text).replace(r"\tfrac", r"\frac").replace(r"\_", "_")
        return "<mtd>" + re.sub(r"</?math[^>]*>", "", convert("{}" + text, display="block")) + "</mtd>"

    rows = re.sub(r"\\(begin|end)\{aligned\}", "", latex).split("\\\\\n")
    table = "".join("<mtr>" + "".join(map(cell, row.split("&"))) + "</mtr>" for row in rows)
    return f'<div class="equations"><math display="block"><mtable displaystyle="true">{table}</mtable></math></div>'
