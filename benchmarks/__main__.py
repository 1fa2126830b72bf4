"""Run a study, or refresh the manual. Add --help to a name for its flags."""

import importlib
import pkgutil
import sys

from benchmarks import manual, studies


def modules(package):
    return {one.name: f"{package.__name__}.{one.name}" for one in pkgutil.iter_modules(package.__path__)}


def main(name=None, *argv):
    known = modules(studies) | modules(manual)
    if name in (*known, "all"):
        for module in modules(studies).values() if name == "all" else [known[name]]:
            importlib.import_module(module).main(list(argv))
        return
    print(f"Usage: python -m benchmarks NAME [flags]\n{__doc__}\n\n{'all':18}Every study")
    for own, module in known.items():
        print(f"{own:18}{importlib.import_module(module).__doc__.splitlines()[0]}")
    if name not in (None, "-h", "--help"):
        sys.exit(f"\n{name!r} is none of these.")


if __name__ == "__main__":
    main(*sys.argv[1:])
