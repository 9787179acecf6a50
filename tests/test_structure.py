"""What import-linter's layers leave unchecked."""

from graphlib import TopologicalSorter
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]


def test_no_module_is_part_of_an_import_cycle():
    # Imports inside functions count too. Those for type checkers alone never run.
    graph = grimp.build_graph("canopycube", "canopykernels", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # A CycleError lists the cycle.
    assert order.index("canopycube.errors") < order.index("canopycube.cli.app")


def test_each_package_has_a_folder_of_tests():
    packages = {file.parent.name for file in (ROOT / "service/canopycube").glob("*/__init__.py")}
    tested = {file.relative_to(ROOT / "tests").parts[0] for file in (ROOT / "tests").rglob("test_*.py")}
    assert packages - tested == set()
