"""Small helpers for building workflows."""

from nipype import IdentityInterface, Node

#: The memory that any node needs: Python with Nipype, pandas and nibabel loaded.
BASE_MEMORY_GB = 0.2


def make_identity_node(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields, mandatory_inputs=False), name=name)


def by_name(*fields: str) -> list[tuple[str, str]]:
    """List the connections from these outputs to the inputs of the same names."""
    return [(field, field) for field in fields]
