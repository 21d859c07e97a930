"""Generates docs/settings.md from the declarations of the settings."""

from nudge_scheduler.cli.setting_flags import default_text, metavar, repeats
from nudge_scheduler.runtime.scheduler import RELOADABLE
from nudge_scheduler.settings.declarations import FOR_GATE, FOR_MIDDLEWARE, Settings, flag, group_of

_INTRODUCTION = """\
# Settings

Each setting of `nudge serve` can be given as a flag (`--max-queue`), an environment variable
(`NUDGE_MAX_QUEUE`) or a key in the TOML file that `--config` names (`max_queue`), in that order of
precedence. `nudge serve --help-all` prints the same list.

```toml
backend = ["http://127.0.0.1:9000"]
slots = 2
policy = "auto"
queue_timeout = "30s"
```

A duration is a number of seconds, or has a unit (`250ms`, `2m`, `24h`). A number of bytes may have
a unit too (`64MiB`). A repeatable setting is a list in the file. In a variable, separate its values
with commas, or with line breaks for headers. Turn off a switch such as `--hints` with `--no-hints`.

Settings marked ↻ are reloaded on SIGHUP. Those marked M are also keyword arguments of
[the middleware](middleware.md), and those marked G are keyword arguments of `Gate`.
"""


def reference() -> str:
    groups: dict[str, list[str]] = {}
    for name, field in Settings.model_fields.items():
        usage = " ".join(filter(None, [flag(name), metavar(name)])).replace("|", "\\|")
        default = default_text(name)
        meaning = f"{field.description}{' Repeatable.' * repeats(name)}"
        marked = {" ↻": RELOADABLE, " M": FOR_MIDDLEWARE, " G": FOR_GATE}
        marks = "".join(mark for mark, names in marked.items() if name in names)
        row = f"| `{usage}`{marks} | {default} | {meaning} |\n"
        groups.setdefault(group_of(name), []).append(row)
    heading = "| flag | default | description |\n| --- | --- | --- |\n"
    sections = (f"\n## {group}\n\n{heading}{''.join(rows)}" for group, rows in groups.items())
    return _INTRODUCTION + "".join(sections)


if __name__ == "__main__":
    print(reference(), end="")
