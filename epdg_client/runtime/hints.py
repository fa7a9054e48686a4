"""Fitting an error to the run: no offer of what was done already, and keywords for a program.

A hint is written for a user of the command who gave no option. It offers one after "with", "try",
"add", "use", "give" or "or", and joins its alternatives with ", or" or a semicolon.
"""

import re
from collections.abc import Mapping

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.config.settings import BY_NAME, Settings

_OPTION = r"--([a-z][a-z0-9-]*)(?: (?!(?:or|and|so|to|if|in|on)\b)([\w,-]*\w))?"
_OFFER = rf"\b(?:[Ww]ith|[Tt]ry|[Aa]dd|[Uu]se|[Gg]ive|[Oo]r|need) ({_OPTION})"
_NEXT = r"(?: or|,) (?=--|a |other )"
# Where to look, once these are given. Another value would show no more.
_VIEWS = {
    "record": "Read the recording with `epdg-client decode`.",
    "html": "The report shows the messages.",
    "ladder": "The ladder shows the messages.",
}
# A flag and the word after it, unless it stands in a command, in quotes or in a name.
_FLAG = (
    r"""`[^`]*`|(?<!\w)'[^']*'|(?:\b([Tt]ry|[Aa]dd|[Uu]se) )?(?<![^\s(])--([a-z][a-z0-9-]*)"""
    r"( [\w][\w,.:/-]*(?<![,.:]))?"
)
_SWITCHES = ("allow_live_load", "handsets", "no_lab", "real_time")  # Of single commands.
_NO_VALUES = ("or", "and", "so", "to", "if", "in", "on", "for", "with", "as", "too")
# What only a command has.
_FOR_PROGRAMS = {
    r"; --help describes --[a-z0-9-]+": " and try again",
    "--ladder or ": "",
    "the flags, the variables": "the keywords",
    "as a flag": "as a keyword",
    r"in EPDG_\w+ or |, EPDG_\w+(?= or)": "",
}


def given_options(settings: Settings) -> dict[str, object]:
    """Return the settings that differ from their defaults."""
    defaults = Settings().flat()
    return {name: value for name, value in settings.flat().items() if value != defaults[name]}


def fitted(error: EpdgError, given: Mapping[str, object]) -> EpdgError:
    """Return the error with a hint that can work. That of bad input is about what was given."""
    if isinstance(error, InputError):
        return error
    sentences = (_sentence(each, given) for each in re.split(r"(?<=\.) (?=[A-Z])", error.hint))
    hint = " ".join(filter(None, sentences))
    if hint == error.hint:
        return error
    views = (text for name, text in _VIEWS.items() if given.get(name) and name in error.hint)
    return EpdgError(error.code, error.message, hint or next(views, "The ePDG's log may say why."))


def with_keywords(error: EpdgError) -> EpdgError:
    """Return the error as the library raises it."""
    message, hint = in_keywords(error.message), in_keywords(error.hint)
    if (message, hint) == (error.message, error.hint):
        return error
    return (InputError if isinstance(error, InputError) else EpdgError)(error.code, message, hint)


def in_keywords(text: str) -> str:
    """Spell each flag as the library's keyword: `--idr sos` becomes `idr="sos"`."""
    for pattern, better in _FOR_PROGRAMS.items():
        text = re.sub(pattern, better, text)
    return re.sub(_FLAG, _keyword, text)


def _keyword(match: re.Match[str]) -> str:
    verb, flag, rest = match.groups("")
    if not flag:
        return match[0]
    name, word = flag.replace("-", "_"), rest.strip()
    option = BY_NAME.get(name)
    choices = [*re.findall("[a-z-]+", option.metavar), "default"] if option else []
    if name in _SWITCHES or (option and option.kind in ("flag", "negatable")):
        name += "=True"
    elif name.startswith("no_"):
        name = f"{name[3:]}=False"
    elif word.isupper() and word.isalpha() and word != "EMERGENCY":
        rest = ""  # It stands for a value, as in --ca FILE.
    elif word and (word in choices or not word.isalpha() or (verb and word not in _NO_VALUES)):
        name, rest = f'{name}="{word}"', ""
    return f"{verb} `{name}`{rest}".lstrip()


def _sentence(text: str, given: Mapping[str, object]) -> str:
    def unless_spent(match: re.Match[str]) -> str:
        return "" if _spent(match[1], match[2], given) else match[0]

    body = text.removesuffix(".")
    # One of a list that shares its verb: "try --idr sos or --plain-realm".
    body = re.sub(rf"(?<=\b(?:[Tt]ry|add) ){_OPTION}{_NEXT}", unless_spent, body)
    body = re.sub(rf"(?:(?<![,;]) or|, such as) {_OPTION}(?=[,;]|$)", unless_spent, body)
    parts = ["", *re.split("([,;] or |; )", body)]
    kept = [
        (joint, clause)
        for joint, part in zip(parts[::2], parts[1::2], strict=True)
        if (clause := _clause(part, given))
    ]
    if not kept:
        return ""
    body = "".join(joint + clause for joint, clause in kept).removeprefix(kept[0][0])
    if body == text.removesuffix("."):
        return text
    return f"Try {body}." if body.startswith("--") else f"{body[0].upper()}{body[1:]}."


def _clause(text: str, given: Mapping[str, object]) -> str:
    if "AMR-WB need" in text:
        from epdg_client.ims.media.amr import lacking

        return text if lacking("amr") or lacking("amr-wb") else ""
    if (left_on := re.findall("--([a-z-]+)", text)) and re.fullmatch("Leave .* on", text):
        off = [f"--no-{flag}" for flag in left_on if given.get(flag.replace("-", "_")) is False]
        return f"Leave out {' and '.join(off)}" if off else ""
    for offer, flag, value in re.findall(_OFFER, text):
        if _spent(flag, value, given):
            return text.rpartition(": ")[0] if flag in _VIEWS else ""  # Keep a diagnosis.
        vague = not value and not re.search("other|different", text)
        if vague and given.get(flag.replace("-", "_")):
            text = text.replace(offer, f"a different {offer}", 1)
    return text


def _spent(flag: str, value: str | None, given: Mapping[str, object]) -> bool:
    """Tell whether the option, with this value if one is offered, is in force."""
    name = flag.replace("-", "_")
    if not (now := given.get(name)):
        return False
    if now is True or name in _VIEWS:
        return True
    try:
        return bool(value and name in BY_NAME and BY_NAME[name].parser(value) == now)
    except (ValueError, InputError):  # The word stands for a value, as in --ca FILE.
        return False
