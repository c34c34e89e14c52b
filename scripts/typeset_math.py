"""A mkdocs hook that turns a Git host's math into MathML, which browsers draw with no script and no download.

A page writes a displayed equation in a fence of the language `math`, and an inline one as $`...`$.
"""

import html
import logging
import re

from latex2mathml.converter import convert

INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL)  # what Markdown makes of $`...`$

log = logging.getLogger("mkdocs.hooks.typeset_math")


def on_config(config):
    superfences = config.mdx_configs.setdefault("pymdownx.superfences", {})
    superfences["custom_fences"] = [{"name": "math", "class": "math", "format": displayed}]


def on_page_content(content, **_):
    return INLINE.sub(lambda match: mathml(html.unescape(match[1]), "inline"), content)


def displayed(latex, *_, **__):
    """An equation on its own line, which scrolls if the window is too narrow for it."""
    return f'<div style="overflow: auto hidden; margin: 1em 0; padding: 0.2em 0">{mathml(latex, "block")}</div>'


def mathml(latex, display):
    converted = convert(latex, display=display)
    if "\\" in converted:  # the converter passes on a command that it does not know
        log.warning("An equation has a command that cannot be typeset: %s", latex)
    return converted
