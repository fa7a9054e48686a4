"""Writes the tables of docs/options.md from the declarations: `make docs`."""

from itertools import groupby
from pathlib import Path

from epdg_client.config.settings import BY_NAME

PAGE = Path(__file__).parents[2] / "docs/options.md"


def _row(option):
    name = f"{option.flag} {option.metavar}".strip().replace("|", "\\|")
    negation = f", `--no-{option.flag[2:]}`" if option.kind == "negatable" else ""
    return f"| `{name}`{negation} | {option.help} |\n"


def page():
    text = PAGE.read_text(encoding="utf-8").partition("\n## Identity\n")[0]
    for group, options in groupby(BY_NAME.values(), lambda option: option.group):
        text += f"\n## {group}\n\n| Option | Meaning |\n|---|---|\n" + "".join(map(_row, options))
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
