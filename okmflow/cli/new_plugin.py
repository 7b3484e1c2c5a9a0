"""`okmflow new plugin`."""

import keyword
import re
import shlex
import sys
import unicodedata
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from okmflow.cli.messages import log
from okmflow.errors import PipelineError

_TEMPLATES = Path(__file__).with_name("plugin_template")
_RENAMED = {"gitignore": ".gitignore"}  # or git and the build would obey the template


def plugin(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="Where to write it, which also names it.")
    ],
) -> None:
    """Write an installable package with a source, a stage, a sink and their tests."""
    names = _names(folder.resolve().name)
    files = {folder / path: text for path, text in _render(names).items()}
    # A new repository comes with these two, and its own are as good as the template's.
    kept = [path for path in (folder / "README.md", folder / ".gitignore") if path.exists()]
    clashes = [parent for path in files for parent in path.parents if parent.is_file()]
    clashes += [path for path in files if path.exists() and path not in kept]
    if clashes:
        raise PipelineError(f"{clashes[0]} exists already. Remove it, or choose another folder.")
    for path, text in files.items():
        if path in kept:
            log.info("Kept your %s.", path)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
    log.info(
        'Wrote the package %s. To try it:\n  cd %s\n  pip install -e ".[test]"\n  pytest\n'
        "  okmflow run pipeline.yaml",
        names["distribution"],
        shlex.quote(str(folder.absolute() if str(folder).startswith("-") else folder)),
    )


def _render(names: dict[str, str]) -> dict[Path, str]:
    renamed = _RENAMED | {"package": names["package"]}
    files = {}
    for template in sorted(_TEMPLATES.rglob("*.tmpl")):
        parts = template.relative_to(_TEMPLATES).with_suffix("").parts
        text = Template(template.read_text(encoding="utf-8")).substitute(names)
        files[Path(*(renamed.get(part, part) for part in parts))] = text
    return files


def _names(folder_name: str) -> dict[str, str]:
    """What pip calls the plugin, what Python does, and how its components' types begin."""
    letters = unicodedata.normalize("NFKD", folder_name.casefold())
    unaccented = "".join(each for each in letters if not unicodedata.combining(each))
    words = re.findall(r"[a-z0-9]+", unaccented)
    if not words:
        raise PipelineError(
            f"a package's name needs a letter from a to z or a digit, and {folder_name!r} has "
            "none. Choose a folder such as my-plugin."
        )
    distribution, package = "-".join(words), "_".join(words)
    prefix = package.removeprefix("okmflow_")
    if package[0].isdigit():
        package = f"okmflow_{package}"
    if not _is_installed_plugin(distribution):
        while _is_taken(package):
            package += "_plugin"
    return {"distribution": distribution, "package": package, "prefix": prefix}


def _is_installed_plugin(name: str) -> bool:
    """Refuses the name of any other installed package, which pip would replace with this one."""
    from importlib.metadata import distributions

    installed = next(iter(distributions(name=name)), None)
    if installed and (name == "okmflow" or not installed.entry_points.select(group="okmflow")):
        raise PipelineError(
            f"a package named {name} is installed, and pip would replace it with the plugin. "
            f"Choose another folder, such as {name}-plugin."
        )
    return installed is not None


def _is_taken(package: str) -> bool:
    if keyword.iskeyword(package) or package in {*sys.stdlib_module_names, "test", "tests"}:
        return True
    spec = find_spec(package)
    return spec is not None and spec.origin is not None  # a bare folder has no origin
