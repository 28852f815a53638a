"""The rule, checked by `lint-imports`, that a package is imported only through its interface."""

from importlinter import Contract, ContractCheck, output


class InterfaceContract(Contract):
    """Another package may import a package's `__init__` and its `_api`, and no other module.

    `_numerics` is a library of array functions with no state, all of whose modules are open.
    """

    def check(self, graph, verbose):
        faults = [
            f"{importer} -> {imported}"
            for importer in sorted(graph.modules)
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if not _is_allowed(importer.split("."), imported.split("."))
        ]
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault)
        output.print_error("Export the name from that package's `_api`, and import it from there.")


def _is_allowed(importer, imported):
    is_inside = importer[:2] == imported[:2]
    return is_inside or imported[2:] in ([], ["_api"]) or imported[1] == "_numerics"
