"""Warnings about modes that are right, but are likely not what the user meant."""

import numpy as np

from bbgpu_backends import warn

from .modes import WaveguideModes
from .resolution import TOO_COARSE
from .search.bounds import outer_index
from .search.shift_invert import LARGELY
from .study import GuideStudy

FAR_APART = 100  # the ratio of wavelength to mesh from which their units are in doubt


def advise(modes: WaveguideModes) -> None:
    """Warn of missing or false modes, doubtful units, a mode of the PML,
    or a radiating bend without one.
    """
    study = None if modes.sweep is None else modes.sweep.study
    assert isinstance(study, GuideStudy)
    table = modes.table
    sample = int(modes.ok.argmax())
    indices = table.columns["n_eff"].array
    guide = study.eigenproblem_of(sample)[0]
    section = guide.section
    wavelengths = study.source.wavelengths
    extent = float((section.stretching.high - section.stretching.low).max())
    units = f"The mesh is {extent:g} across: is it in the unit of the wavelength?"
    is_missing = np.isnan(indices) & ~np.isnan(table.notes["eigenvalues"].array)
    if is_missing.any():
        first = int(is_missing.any(axis=1).argmax())
        kind = f"{guide.polarization.upper()} modes" if guide.polarization else "modes"
        hint = "" if guide.is_dielectric else ". Those of a PML, or inside a metal, take an n_guess"
        if is_missing[first].all() and wavelengths[first] > FAR_APART * extent:
            hint = f". {units}"
        warn(
            f"fewer than {study.k} {kind} propagate at wavelength {wavelengths[first]:g}; the rest "
            f"are NaN{hint}"
        )
    if TOO_COARSE in table.fallbacks:
        warn(f"{TOO_COARSE}. Refine it, or give tol=")
    if extent > 10 * FAR_APART * wavelengths.max():
        warn(f"a wavelength of {wavelengths.max():g} is far below the size of the guide. {units}")
    if not (modes.ok.any() and np.isfinite(indices[sample]).any()):
        return
    if guide.target is not None and section.stretching.layers:
        shares = (modes[sample] if modes.is_batch else modes).pml_fraction
        if (shares > LARGELY).any():
            which = np.nanargmax(shares)
            warn(f"mode {which}, near n_guess, lies largely in the PML: see pml_fraction")
    curvatures = study.source.curvatures
    tightest = int(np.where(modes.ok, abs(curvatures), -1).argmax())
    if curvatures[tightest]:
        guide, own = study.eigenproblem_of(tightest)
        if (indices[tightest].real < outer_index(guide.section, own)).any():
            warn(
                "this bend radiates, but its outer wall has no PML. The modes then have no loss, "
                "and may cling to that wall: give pml="
            )
