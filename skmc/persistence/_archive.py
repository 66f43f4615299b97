"""The file: a ZIP archive of ``skmc.json`` and one ``.npy`` member per array."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from skmc._typing import Array
from skmc._version import __version__
from skmc.exceptions import FileFormatError
from skmc.integrators._base import Integrator
from skmc.persistence._decode import Decoder, WrongIntegrand
from skmc.persistence._encode import Encoder
from skmc.proposals._base import Proposal

FORMAT = 1
_KIND, _INDEX = "skmc fit", "skmc.json"
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, MemoryError,
    LookupError, TypeError, ValueError, AttributeError, ArithmeticError,
)  # fmt: skip


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted integrator or proposal to a file, which is replaced whole or not at all.

    Functions are not stored: give the integrand to `load`, and any function among the parameters
    to ``set_params`` afterwards.

    Parameters
    ----------
    estimator : integrator or proposal
        One of skmc's own, fitted. A part of your own class needs pickle.
    path : path-like
        The file; ``.skmc`` is the usual suffix.
    """
    if not isinstance(estimator, Integrator | Proposal):
        raise TypeError(f"estimator must be an skmc integrator or proposal; got {estimator!r}.")
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    encoder = Encoder(getattr(estimator, "integrand_", None))
    index = {"kind": _KIND, "format": FORMAT, "skmc": __version__, "fit": encoder(estimator)}
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    scratch = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        with scratch.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_INDEX, json.dumps(index, allow_nan=False))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], integrand: Any = None) -> Any:
    """Read a fit that `save` wrote. It goes on with the same bits as the original would.

    Loading builds only skmc's own classes and SciPy's distributions, and runs no saved code.

    Parameters
    ----------
    path : path-like
        The file.
    integrand : Integrand or callable, optional
        What the integrator was fitted to; a plain function takes the saved domain and options.
        Without it the fit's attributes, ``score`` and ``predict`` work, but not ``integrate()``.

    Returns
    -------
    integrator or proposal

    Raises
    ------
    skmc.exceptions.FileFormatError
        If the file is cut off, damaged, foreign, or from a newer skmc.
    """
    with open(path, "rb") as file:
        try:
            fit = _read(zipfile.ZipFile(file), os.fspath(path), integrand)
        except (FileFormatError, WrongIntegrand):
            raise
        except (*_DAMAGE, OSError) as error:
            raise FileFormatError(
                f"{os.fspath(path)} is not a saved skmc fit, or is cut off or damaged ({error})."
            ) from error
    if integrand is not None and not isinstance(fit, Integrator):
        raise ValueError(f"integrand was given, but the file holds a {type(fit).__name__}.")
    return fit


def _read(archive: zipfile.ZipFile, name: str, integrand: Any) -> Any:
    def array(number: int) -> Array:
        return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

    index = json.loads(archive.read(_INDEX))
    if index["kind"] != _KIND:
        raise ValueError(f"it holds {index['kind']!r}")
    if index["format"] > FORMAT:
        raise FileFormatError(
            f"{name} has format {index['format']}, from skmc {index.get('skmc')}; this skmc reads "
            f"formats up to {FORMAT}. Upgrade skmc."
        )
    fit = Decoder(array, integrand)(index["fit"])
    if not isinstance(fit, Integrator | Proposal):
        raise ValueError("it holds no integrator or proposal")
    return fit
