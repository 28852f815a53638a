"""Run every Python snippet of the README and the manual.

A page's snippets run in order in one namespace, in an empty folder with a copy of the tables in
docs/data. A ``text`` block right after a snippet is what it prints. A warning from sknccs is an
error, unless the line before the snippet is ``<!-- warns: DesignWarning -->``; likewise
``<!-- raises: ValueError -->``. Their messages then count as printed.

To rewrite the ``text`` blocks, and any image right after them: python -m tests.test_docs [page ...]
"""

import builtins
import contextlib
import doctest
import importlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sknccs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
BUILT = {"_build", "auto_examples", "generated"}
PAGES = [
    ROOT / "README.md",
    *sorted(p for p in DOCS.rglob("*.md") if BUILT.isdisjoint(p.relative_to(DOCS).parts)),
]
SNIPPET = re.compile(
    r"(?:^<!-- (?P<expects>warns|raises): (?P<category>\w+) -->\n+)?"
    r"^```(?:python|pycon)\n(?P<code>(?:.*\n)*?)```$"
    r"(?:\n+```text\n(?P<shown>(?:.*\n)*?)```$)?"
    r"(?:\n+!\[.*\]\((?P<image>.*)\)$)?",
    re.MULTILINE,
)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def describe(problem):
    """The warning or error as a page shows it: under its first class that users can name."""
    public = vars(builtins) | vars(sknccs)
    name = next(kind.__name__ for kind in type(problem).__mro__ if kind.__name__ in public)
    return textwrap.fill(f"{name}: {problem}", 90, break_on_hyphens=False)


def execute(snippet, page, namespace):
    """What the snippet prints."""
    line = snippet.string.count("\n", 0, snippet.start("code"))
    if snippet["code"].startswith(">>>"):
        session = doctest.DocTestParser().get_doctest(snippet["code"], {}, "", str(page), line)
        session.globs, report = namespace, []
        runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
        assert not runner.run(session, out=report.append, clear_globs=False).failed, report
        return ""
    # The blank lines make a traceback point at the page's own line.
    code = compile("\n" * line + snippet["code"], str(page), "exec")
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("error", sknccs.SknccsWarning)
        if snippet["expects"] == "raises":
            with pytest.raises(getattr(builtins, snippet["category"])) as error:
                exec(code, namespace)
            print(describe(error.value))
        elif snippet["expects"] == "warns":
            category, seen = getattr(sknccs, snippet["category"]), []
            warnings.simplefilter("always", category)

            def show(message, *_):
                if isinstance(message, category):
                    seen.append(message)
                    print(describe(message))

            warnings.showwarning = show
            exec(code, namespace)
            assert seen, f"{page}:{line} did not warn"
        else:
            exec(code, namespace)
    return printed.getvalue()


def run_page(page, folder, save_images=False):
    """Each snippet of the page, with what it printed."""
    for table in (DOCS / "data").glob("*.csv"):
        shutil.copy(table, folder)
    namespace = {"__name__": "__main__"}
    try:
        with contextlib.chdir(folder):
            results = []
            for snippet in SNIPPET.finditer(page.read_text(encoding="utf-8")):
                results.append((snippet, execute(snippet, page, namespace)))
                if save_images and snippet["image"]:
                    plt.gcf().savefig(page.parent / snippet["image"], dpi=90)
            return results
    finally:
        plt.close("all")


def agrees(shown, printed):
    """Equal but for spacing, and for a last digit that another platform rounds the other way."""
    ours, theirs = (DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 10 ** -max(len(x.partition(".")[2]) for x in (a, b))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_snippets_run_and_print_what_is_shown(page, tmp_path):
    results = run_page(page, tmp_path)
    fences = re.findall(r"^\s*(?:```|~~~).*\bi?py", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(results) == len(fences), "Start each snippet with ```python at the margin."
    for snippet, printed in results:
        if snippet["shown"] is not None:
            assert agrees(snippet["shown"], printed), f"{snippet[0]}\n\nprints\n\n{printed}"


def test_a_wrong_output_is_noticed():
    assert agrees("age  1.06\n", "age 1.07")
    assert agrees("0.7", "0.69")
    assert not agrees("age 1.06", "age 1.08")
    assert not agrees("age 1.06", "sex 1.06")
    assert not agrees("660 subjects", "661 subjects")
    assert not agrees("", "1.0")


def test_an_unannounced_warning_is_an_error(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport sknccs, warnings\nwarnings.warn(sknccs.DesignWarning())\n```"
    )
    with warnings.catch_warnings(action="ignore"), pytest.raises(sknccs.DesignWarning):
        run_page(page, tmp_path)


@pytest.mark.parametrize(
    "module",
    ["", ".analysis", ".datasets", ".design", ".evaluation", ".metrics", ".models", ".plotting"],
)
def test_the_api_page_lists_every_public_name(module):
    listed = re.findall(r"^   ~?sknccs\.(?:\w+\.)?(\w+)$", (DOCS / "api.md").read_text(), re.M)
    public = importlib.import_module(f"sknccs{module}").__all__
    assert set(public) - {"datasets", "metrics", "plotting"} <= set(listed)


def rewrite_outputs(page):
    with tempfile.TemporaryDirectory() as folder:
        results = run_page(page, folder, save_images=True)
    text = page.read_text(encoding="utf-8")
    for snippet, printed in reversed(results):
        if snippet["shown"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.rstrip().splitlines())
            text = text[: snippet.start("shown")] + lines + text[snippet.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(name_of(path))
        rewrite_outputs(path)
