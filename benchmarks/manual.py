"""Puts the stored results into the README and the manual. It measures nothing.

In a page, what stands between <!-- from MODULE.FUNCTION --> and <!-- end --> is that function's text. A benchmark's
`PICTURES` are drawn into docs/images, each with a digest of the results that it shows.
"""

import hashlib
import importlib
import pkgutil
import re

from harness.results import BENCHMARKS, path_of

ROOT = BENCHMARKS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GENERATED = re.compile(r"(<!-- from ([\w.]+) -->\s*).*?(\s*<!-- end -->)", re.DOTALL)


def filled(page):
    text = page.read_text(encoding="utf-8")
    return GENERATED.sub(lambda match: match[1] + pkgutil.resolve_name(match[2])() + match[3], text)


def pictures():
    """Each with its path, the function that draws it, and the digest of its results."""
    for results in sorted(BENCHMARKS.glob("results/*.json")):
        for name, draw in getattr(importlib.import_module(results.stem), "PICTURES", {}).items():
            yield ROOT / "docs" / "images" / name, draw, hashlib.sha256(path_of(results).read_bytes()).hexdigest()


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), encoding="utf-8")
    for path, draw, digest in pictures():
        draw().savefig(path, metadata={"Source": digest})
