"""``python -m benchmarks [NAME...]`` runs the benchmarks and rewrites their tables in the docs.

A name is a module, or ``module.function`` for one table. Each table gets a process of its own.
"""

import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import benchmarks

DOCS = Path(__file__).parent.parent / "docs"


def tables() -> list[str]:
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.name != "__main__"]
    found = {name: getattr(importlib.import_module(f"benchmarks.{name}"), "TABLES", ()) for name in modules}
    return [f"{name}.{table.__name__}" for name, listed in found.items() for table in listed]


def publish(name: str, table: str) -> None:
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(pattern.sub(lambda found: found[1] + table + found[2], text), encoding="utf-8")


def main(names: list[str]) -> None:
    known = tables()
    chosen = [table for table in known if not names or table in names or table.partition(".")[0] in names]
    if not chosen:
        sys.exit(f"choose from: {', '.join(known)}")
    for name in chosen:
        code = f"import benchmarks.{name.partition('.')[0]}; print(benchmarks.{name}())"
        done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, encoding="utf-8")
        print(f"\n{name}\n{done.stdout}", flush=True)
        if done.returncode == 0:
            publish(name, done.stdout)


main(sys.argv[1:])
