import re

from samples import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("checkpoints/*.md"))]


def run_examples(page):
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), {})


def test_the_programmers_first_examples_run(here):
    run_examples("docs/for-programmers.md")
    assert (here / "photo.slic").is_file()


def test_the_api_examples_run(here):
    run_examples("docs/api.md")
    assert (here / "back.png").is_file() and (here / "out.dng").is_file()


def test_links_and_named_source_files_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
            assert (ROOT / name).is_file(), (page, name)


def test_links_to_sections_find_their_heading():
    for page in PAGES:
        for target, section in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text()):
            headings = re.findall(r"(?m)^#+ (.+)", (page.parent / target if target else page).read_text())
            anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
            assert section in anchors, (page, target, section)
