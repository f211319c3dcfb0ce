"""What our interfaces share: where they write, when they are cached, and how they fail."""

import contextlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from threadpoolctl import ThreadpoolController

from cma_neuro.bids.derivatives import list_files
from cma_neuro.config.docstrings import with_sections
from cma_neuro.errors import CmaError
from cma_neuro.files.inputs import fingerprint
from cma_neuro.interfaces.node_errors import inside_node, record_errors
from cma_neuro.interfaces.trait_docs import document_traits
from cma_neuro.settings import Settings
from cma_neuro.version import __version__

SomeSettings = TypeVar("SomeSettings", bound=Settings)
#: A node deletes what is not a connected output, sidecars included, except in this subfolder.
_KEPT_FOLDER = "_nipype"


class InputSpec(BaseInterfaceInputSpec):
    """Inputs with methods that convert their values to what the jobs take."""

    def given(self, name: str) -> Any:
        """Return an input's value, or None if it is not set or this interface has no such input."""
        value = getattr(self, name, None)
        return value if isdefined(value) else None

    def path(self, name: str) -> Any:
        """Return an input as an absolute path, with links left as they are, or else None."""
        value = self.given(name)
        return Path(value).absolute() if value else None

    def paths(self, name: str) -> list[Path]:
        return [Path(value).absolute() for value in self.given(name) or []]

    def settings(self, kind: type[SomeSettings]) -> SomeSettings:
        return kind.from_options(self.get_traitsfree())

    def destination(self) -> Path:
        """Return the folder to write to: `output_dir`, or else the working directory."""
        here = Path.cwd()
        return self.path("output_dir") or (here / _KEPT_FOLDER if inside_node() else here)

    def digest_contents(self) -> str:
        """Digest all that the step reads, with the files that no input names, such as sidecars."""
        return ""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add our version and `digest_contents` to Nipype's hash."""
        hashed, value = super().get_hashval(hash_method)
        extra = __version__
        # With an output folder the node always runs, and the step itself checks.
        if self.given("output_dir") is None and all(map(self.given, self.traits(mandatory=True))):
            for inputs in self._split_iterfields():
                with contextlib.suppress(CmaError):  # running the node will report it
                    extra += inputs.digest_contents()
        return [*hashed, ("cma_neuro", extra)], fingerprint(value, extra)

    def _split_iterfields(self) -> Iterator[Self]:
        """Yield the inputs of each node. A MapNode hashes them with lists as its iterfields."""
        values, declared = self.get_traitsfree(), self.class_traits()
        iterfields = [
            name
            for name, trait in self.traits().items()
            if isinstance(trait.trait_type, InputMultiObject)
            and trait.trait_type is not declared[name].trait_type
        ]
        if not iterfields:
            yield self
        for items in zip(*(values[name] for name in iterfields), strict=True):
            yield type(self)(**values | dict(zip(iterfields, items, strict=True)))


class OutputDirInputSpec(InputSpec):
    output_dir = Directory(
        desc="The derivatives folder to write to. By default, the working directory."
    )


class LabelledInputSpec(OutputDirInputSpec):
    label = traits.Str(
        desc="Names the outputs in their files, and replaces earlier ones of that name. By "
        "default, the first of cma, cma2, cma3, ... that no other question has."
    )


class OutputSpec(TraitedSpec):
    out_files = traits.List(
        File(exists=True),
        desc="Every file that the step wrote, with the sidecars. Connect this to a DataSink.",
    )


class Interface(SimpleInterface):
    """The base of our interfaces. A subclass implements `compute`.

    Its docstring gains a list of its inputs and outputs, which `help` prints.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.input_spec and cls.output_spec:
            outputs = f"**Outputs**, in ``run().outputs``:\n\n{document_traits(cls.output_spec)}"
            inputs = document_traits(cls.input_spec)
            cls.__doc__ = with_sections(cls.__doc__, Parameters=inputs, Notes=outputs)

    @classmethod
    def help(cls, returnhelp: bool = False) -> str | None:
        """Print what the interface does, with its inputs and outputs.

        Parameters
        ----------
        returnhelp : bool, default False
            Return the text instead of printing it.

        Returns
        -------
        str or None
            The text, with `returnhelp`.
        """
        if returnhelp:
            return cls.__doc__
        print(cls.__doc__)
        return None

    def __init__(self, **inputs: Any) -> None:
        """Set the inputs. None leaves one unset, unless it has a meaning, as for `run`."""
        keep = self.input_spec.class_trait_names(keeps_none=True)
        super().__init__(**{name: x for name, x in inputs.items() if x is not None or name in keep})

    @property
    def always_run(self) -> bool:
        """Whether Nipype must run the node even if it is cached, which holds with `output_dir`.

        Nipype cannot see outputs outside its own folder go missing, so the step itself checks.
        """
        return self.inputs.given("output_dir") is not None

    def compute(self) -> dict[str, Any]:
        """Do the step's work. Call ``run`` instead, which first checks the inputs.

        Returns
        -------
        dict
            The outputs by name.
        """
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        run_file = self.inputs.given("bold_file") or self.inputs.given("timeseries_file")
        # The matrices are small, and the workflow is parallel already.
        with record_errors(run_file), _find_thread_pools().limit(limits=1, user_api="blas"):
            outputs = self.compute()
        files = [file for path in _find_paths(list(outputs.values())) for file in list_files(path)]
        outputs["out_files"] = list(dict.fromkeys(files))
        self._results.update({name: _stringify_paths(value) for name, value in outputs.items()})
        return runtime


@cache
def _find_thread_pools() -> ThreadpoolController:
    """Find the BLAS libraries' thread pools, once, since that takes as long as a small fit."""
    return ThreadpoolController()


def _find_paths(value: Any) -> list[Path]:
    if isinstance(value, list):
        return [path for item in value for path in _find_paths(item)]
    return [value] if isinstance(value, Path) else []


def _stringify_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_stringify_paths(item) for item in value]
    return str(value) if isinstance(value, Path) else value
