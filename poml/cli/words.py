"""The command line as people type it, in the grammar that Hydra wants; and Hydra's errors in plain words."""

import os
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from poml.cli.help import CONFIGS
from poml.errors import require, suggestion

PATHS = r"data\.path|out|cache_dir|hydra\.(run|sweep)\.dir|(.*\.)?(weights|table)"
NAMES = r"data\.(?!seed|burn_in|max_gap|sheet)\w+|(.*\.)?(action|column|prefix)s?"  # keys whose values are text
FLAGS_WITH_A_VALUE = {"--cfg", "-c", "--package", "-p", "--config-dir", "-cd", "--config-name", "-cn", "--info", "-i"}
FLAGS_WITH_A_VALUE |= {"--config-path", "-cp", "--experimental-rerun", "--shell-completion", "-sc"}
QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
EXTRAS = {"launcher/joblib": "joblib", "launcher/submitit": "submitit", "sweeper/optuna": "optuna"}


def for_hydra(arguments: list[str]) -> list[str]:
    """With quotes around what Hydra would refuse or misread. The flags come first, as argparse needs."""
    # An experiment may be a sweep without -m.
    sweeping = is_sweep(arguments) or any(word.lstrip("+").startswith("experiment=") for word in arguments)
    flags, settings = [], []
    for before, word in zip(["", *arguments], arguments, strict=False):
        if word.startswith("-") or before in FLAGS_WITH_A_VALUE:
            flags.append(os.path.expanduser(word))
            continue
        key, equals, value = word.partition("=")
        require(
            re.fullmatch(r"(\+\+?|~)?[A-Za-z_][\w./@$-]*", key, re.ASCII) and (equals or key[0] == "~"),
            f"{word!r} is not a setting. Write each as key=value, as in data.path=logs.csv, with the whole in quotes "
            "if it has spaces.",
        )
        settings.append(f"{_hydras_key(key, value)}={_setting(key.lstrip('+~'), value, sweeping)}" if equals else word)
    return [*settings, *flags] if {"--info", "-i"} & {*flags} else [*flags, *settings]


def is_sweep(arguments: list[str]) -> bool:
    return any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") for word in arguments)


def unquoted(value: str) -> str:
    parsed = _parsed(value)
    return parsed.value() if parsed and re.fullmatch(QUOTED, value) else value


def _hydras_key(key: str, value: str) -> str:
    """The weight bridge's network is null until it is named, as a file of the group `network`, or given a setting."""
    if key == "solver.weight_network" and re.fullmatch(r"[\w/,-]+", value) and value != "null":
        require(
            "null" not in value.split(","),
            "solver.weight_network cannot be swept over null. Name the value bridge's network instead, such as mlp.",
        )
        return f"+network@{key}"
    return f"++{key}" if key.startswith("solver.weight_network.") else key


def _setting(key: str, value: str, sweeping: bool) -> str:
    is_path, is_text = (bool(re.fullmatch(keys, key)) for keys in (PATHS, NAMES))
    if is_path and value and (key.startswith("hydra.") or os.path.exists(os.path.expanduser(value))):
        return _path(value)
    parsed = _parsed(value)
    if parsed and parsed.is_sweep_override() and (re.fullmatch(r"\w+\(.*\)", value) or not (is_path or is_text)):
        return value
    return ",".join(
        _path(each) if is_path and each not in ("null", "") and not _is_container(each) else _value(each, is_text)
        for each in (_split(value) if sweeping else [value])
    )


def _path(text: str) -> str:
    text = os.path.expanduser(unquoted(text))
    return _quoted(text.replace("${", r"\${") if os.path.exists(text) else text)


def _value(text: str, is_text: bool) -> str:
    if re.fullmatch(QUOTED, text):
        return text
    if _is_container(text):
        parts = _split(text[1:-1])
        if text[0] == "[":
            return "[" + ",".join(_value(part, is_text) for part in parts) + "]"
        pairs = [part.partition(":") for part in parts]
        return (
            "{"
            + ",".join(
                f"{_key(key)}:{_value(part.strip(), bool(re.fullmatch(NAMES, key.strip())))}" for key, _, part in pairs
            )
            + "}"
        )
    parsed = _parsed(text)
    misread = (
        is_text and parsed and (re.match(r"0\d|[\d_]*\d_\d", text) or (parsed.is_sweep_override() and "(" not in text))
    )
    return text if parsed and not misread else _quoted(text)


def _key(text: str) -> str:
    """Hydra's grammar has no quotes for the key of a mapping, so an odd one is spelt in hexadecimal for `restored`."""
    text = unquoted(text.strip())
    return text if _parsed(f"{{{text}:0}}") else f"hex__{text.encode().hex()}"


def restored(config: Any) -> Any:
    """A plain config with the keys that `_key` spelt otherwise."""
    if isinstance(config, list):
        return [restored(each) for each in config]
    if not isinstance(config, dict):
        return config
    spelt = {key: re.fullmatch(r"hex__((?:[0-9a-f]{2})+)", str(key)) for key in config}
    return {bytes.fromhex(found[1]).decode() if found else key: restored(config[key]) for key, found in spelt.items()}


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _is_container(text: str) -> bool:
    return len(text) > 1 and text[0] + text[-1] in ("[]", "{}") and len(_split(text)) == 1


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes. An apostrophe inside a word opens no quote."""
    parts, depth = [""], 0
    for token in re.findall(rf"(?<![^,:\[({{ ])(?:{QUOTED})(?= *(?:[,:\])}}]|$))|\\.|.", text, re.DOTALL):
        depth += (token in "[({") - (token in "])}")
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts] if text.strip() else []


@cache
def _parsed(value: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return None


def plain_message(error: Exception) -> str:
    text = str(error).split("Config search path")[0].split("See https")[0]
    for name, extra in EXTRAS.items():
        if re.search(rf"hydra/{name}\w*'", text) and "Could not find" in text and not _installed(extra):
            return f"That {name.partition('/')[0]} is not installed. Install the extra poml-ope[{extra}]."
    if found := re.search(r"Could not override '(.+?)'\.", text):
        hint = (
            suggestion(found[1], _keys() - {found[1]})
            if found[1] not in _keys()
            else " Another choice of its group has it."
        )
        return f"There is no setting {found[1]!r} in this config.{hint} `poml train --cfg job` lists them."
    if found := re.search(r"Could not find '(.+)/(.+?)'", text):
        choices = text.partition("Available options")[2].partition(":")[2].split()
        hint = suggestion(found[2], choices) or f" Choose one of {', '.join(choices)}." * bool(choices)
        return f"Could not find '{found[1]}/{found[2]}'.{hint}"
    if found := re.search(r"Missing mandatory value.*full_key: (\S+)", text, re.DOTALL):
        return f"{found[1]} is not set. Give it as {found[1]}=…."
    if found := re.search(r"Ambiguous value for argument '(.+)'", text):
        return f"Ambiguous value in {found[1]}. Add -m to sweep over these values, or write a list as [a,b]."
    if re.search(r"token recognition|viable alternative|mismatched input|extraneous input|missing \w+ at|Lexer", text):
        return (
            "A value cannot be read. Check its brackets and quotes. `${` names another setting; as text write `\\${`."
        )
    return "Wrong config: " + " ".join(text.split())


def _installed(extra: str) -> bool:
    from importlib.metadata import distributions

    return any(re.fullmatch(rf"hydra.{extra}.(launcher|sweeper)", each.name or "") for each in distributions())


@cache
def _keys() -> set[str]:
    """Every group, and every key that some config has."""

    def flat(content: Any, prefix: str) -> Iterator[str]:
        for key, value in content.items() if isinstance(content, dict) else ():
            yield f"{prefix}{key}"
            yield from flat(value, f"{prefix}{key}.")

    found = {"hydra/launcher", "hydra/sweeper"}
    for path in CONFIGS.rglob("*.yaml"):
        text, group = path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(CONFIGS).parts)
        found |= {group, *flat(yaml.safe_load(text), f"{group}." if group and "_global_\n" not in text else "")}
    return found
