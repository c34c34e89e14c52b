"""For the API reference: the comment beside a field is its docstring, so that it is written once."""

import griffe


class FieldComments(griffe.Extension):
    def on_attribute_instance(self, *, attr, agent, **_):
        comment = agent.code.splitlines()[attr.endlineno - 1].partition("  # ")[2]
        if comment and attr.parent.is_class and not attr.docstring and not comment.startswith(("type:", "noqa")):
            attr.docstring = griffe.Docstring(comment, parent=attr)
