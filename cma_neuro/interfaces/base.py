"""What our interfaces share: where they write, when they are cached, and how they fail."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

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
from cma_neuro.config.declaration import Option, Options, declared
from cma_neuro.errors import CmaError, OutputError, error_for_code
from cma_neuro.io.files import fingerprint, json_bytes, read_json, write_file
from cma_neuro.io.nilearn_atlas import as_atlas_file
from cma_neuro.settings import Settings
from cma_neuro.version import __version__

SomeSettings = TypeVar("SomeSettings", bound=Settings)
Spec = TypeVar("Spec", bound=type[BaseInterfaceInputSpec])

_ERROR_FILE = "cma_neuro_error.json"
#: A node deletes what is not a connected output, sidecars included, except in this subfolder.
_KEPT_FOLDER = "_nipype"
#: The options whose inputs have other names, since Nipype's inputs have a method `items`.
_INPUT_NAMES = {"items": "item_column"}
_TRAITS = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str, Path: File}


class Failure(NamedTuple):
    run: Path | None  #: a file of the run that failed
    error: CmaError


def inside_node() -> bool:
    """Whether the working directory is that of a running node."""
    return Path("_node.pklz").exists()


@contextlib.contextmanager
def _record_errors(run_file: str | None) -> Iterator[None]:
    """Inside a node, leave an error of ours in its folder before Nipype turns it into text."""
    try:
        yield
    except CmaError as error:
        _write_record(error, run_file)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = (
                f"{Path.cwd()}: a file cannot be written ({error.strerror}). Free some space "
                "there, or choose another with --work-dir, and run the same command again."
            )
            _write_record(OutputError(message), run_file)
        raise


def _write_record(error: CmaError, run_file: str | None) -> None:
    if inside_node():
        record = {"code": error.exit_code, "message": str(error), "run": run_file}
        with contextlib.suppress(OSError):
            write_file(Path(_ERROR_FILE), json_bytes(record))


def read_failures(node_folder: Path) -> list[Failure]:
    """Read the errors that a node recorded, or the parts of a MapNode."""
    return [
        Failure(each["run"] and Path(each["run"]), error_for_code(each["code"], each["message"]))
        for each in map(read_json, sorted(node_folder.rglob(_ERROR_FILE)))
    ]


class InputSpec(BaseInterfaceInputSpec):
    """Inputs with methods that convert their values to what the jobs take."""

    def given(self, name: str, default: Any = None) -> Any:
        """Return an input's value, or `default` if it is not set or there is no such input."""
        value = getattr(self, name, default)
        return value if isdefined(value) else default

    def path(self, name: str) -> Any:
        """Return an input as an absolute path, with links left as they are, or else None."""
        value = self.given(name)
        return Path(value).absolute() if value else None

    def paths(self, name: str) -> list[Path]:
        return [Path(value).absolute() for value in self.given(name, [])]

    def settings(self, kind: type[SomeSettings]) -> SomeSettings:
        options = {name: option for option, name in _INPUT_NAMES.items()}
        values = self.get_traitsfree()
        return kind.from_options({options.get(name, name): values[name] for name in values})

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
    """The base of our interfaces. A subclass implements `compute`."""

    def __init__(self, **inputs: Any) -> None:
        """Set the inputs. None leaves one unset, unless it has a meaning, as for `run`."""
        keep = self.input_spec.class_trait_names(keeps_none=True)
        inputs = {_INPUT_NAMES.get(name, name): value for name, value in inputs.items()}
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
        with _record_errors(run_file), _find_thread_pools().limit(limits=1, user_api="blas"):
            outputs = self.compute()
        lists = (value if isinstance(value, list) else [value] for value in outputs.values())
        paths = (item for items in lists for item in items if isinstance(item, Path))
        files = (file for path in paths for file in list_files(path))
        self._results.update(outputs, out_files=list(dict.fromkeys(files)))
        return runtime


@cache
def _find_thread_pools() -> ThreadpoolController:
    """Find the BLAS libraries' thread pools, once, since that takes as long as a small fit."""
    return ThreadpoolController()


class _AnyOf(traits.Union):
    """A union that help and errors describe in a few words, not by listing its members."""

    def info(self) -> str:
        return self.words


class _AtlasFile(File):
    """A path, or an atlas object, which is saved so that other processes can read it."""

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        return super().validate(spec, name, as_atlas_file(value))


def _make_trait(option: Option) -> Any:
    kind = _AtlasFile if option.name == "atlas" else _TRAITS[option.kind]
    one = traits.Enum(*option.choices) if option.choices else kind()
    if option.is_list:
        if option.kind is str and not option.choices:  # numbers name levels too
            one = traits.Union(traits.Str, traits.Int, traits.Float)
        members = [one, traits.List(one), traits.BaseTuple]
    else:
        members = [traits.Dict(traits.Str, traits.Any) if option.is_map else one]
    # Where None is the default, leaving the input unset says the same.
    keeps_none = option.takes_none and option.default is not None
    if keeps_none:
        members.append(None)
    return _AnyOf(*members, desc=option.sentence, words=option.type_in_words, keeps_none=keeps_none)


def add_options(*groups: type[Options]) -> Callable[[Spec], Spec]:
    """Make a decorator that gives an input specification a trait for each option of `groups`."""

    def add_traits(spec: Spec) -> Spec:
        for group in groups:
            for name, option in declared(group).items():
                spec.add_class_trait(_INPUT_NAMES.get(name, name), _make_trait(option))
        return spec

    return add_traits
