"""Small helpers for building workflows."""

from nipype import IdentityInterface, Merge, Node

#: Python with Nipype, pandas and nibabel loaded.
BASE_MEMORY_GB = 0.2


def identity_node(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields, mandatory_inputs=False), name=name)


def merge_node(name: str, count: int) -> Node:
    return Node(Merge(count), name=name, run_without_submitting=True, mem_gb=0.01)
