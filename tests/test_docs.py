import re

from samples import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("checkpoints/*.md"))]


def test_the_api_examples_run(here):
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)), {})
    assert (here / "back.png").is_file() and (here / "out.dng").is_file()


def test_links_and_named_source_files_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
            assert (ROOT / name).is_file(), (page, name)
