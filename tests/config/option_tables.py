"""Writes the last table of docs/options.md from the declarations: `make docs`."""

from pathlib import Path

from epdg_client.config.settings import BY_NAME

PAGE = Path(__file__).parents[2] / "docs/options.md"
HEAD = "\n## Every option of a phone\n\n| Option | Meaning |\n|---|---|\n"


def _row(option):
    name = f"{option.flag} {option.metavar}".strip().replace("|", "\\|")
    negation = f", `--no-{option.flag[2:]}`" if option.kind == "negatable" else ""
    return f"| `{name}`{negation} | {option.help} |\n"


def page():
    prose = PAGE.read_text(encoding="utf-8").partition(HEAD)[0]
    return prose + HEAD + "".join(map(_row, BY_NAME.values()))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
