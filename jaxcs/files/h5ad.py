"""An h5ad file, whose matrices stay on disk."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcs.files.matrix import Matrix
from jaxcs.files.names import SampleNames
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.support.hdf5 import tried
from jaxcs.support.messages import import_extra, listing
from jaxcs.support.sparse import check_indices

_SMALL, _LARGE = ("obs", "var", "obsm", "varm", "uns"), ("layers", "obsp", "varp")


def read_h5ad(path: Path, sheet: Sheet | None, reading: Reading) -> Matrix:
    of_tables = {
        "--layout": reading.layout,
        "--header-row": reading.dialect.header_row,
        "--value-column": reading.value_columns,
        "--worksheet": reading.dialect.worksheet,
    }
    if given := [option for option, value in of_tables.items() if value]:
        raise ValueError(f"{path.name} is an h5ad file, and no table. Drop {listing(given)}.")
    data, stored = _opened(path, reading.layer)
    if 0 in data.shape:
        raise ValueError(f"{path.name} has {data.n_vars} genes and {data.n_obs} samples, and needs both.")
    check_indices(stored, path.name)
    about_genes = Sheet.of(data.var, f"the var of {path.name}")
    if reading.gene_column is not None:
        names = about_genes.text(reading.gene_column)
        about_genes = Sheet(about_genes.cells.drop(columns=names.name).assign(var_name=data.var_names), path.name)
        data.var.index = pd.Index(names.tolist())
    own = Sheet.of(data.obs, f"the obs of {path.name}")
    if sheet is not None:
        matched = SampleNames.best(sheet, list(data.obs_names)).sheet_for(path.name)
        own = matched.rows(slice(None), list(data.obs_names)).beside(own.cells)
    others = [name for name in data.layers if name != reading.layer]
    remarks = [f"the values are {'X' if reading.layer is None else f'the layer {reading.layer}'}"] if others else []
    account = {"values": [reading.layer or "X"], "skipped": [f"layer {name}" for name in others]}
    return Matrix("h5ad", data, own, about_genes.cells.set_axis(data.var_names), remarks, account)


def _opened(path: Path, layer: str | None) -> tuple[Any, Any]:
    """With its matrix. ``anndata.read_h5ad`` would load every layer, even in backed mode."""
    with tried(path):
        anndata, h5py = (import_extra(module, "anndata", "Reading h5ad") for module in ("anndata", "h5py"))

    def on_disk(stored: Any) -> Any:
        return stored if isinstance(stored, h5py.Dataset) else anndata.io.sparse_dataset(stored)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # repeated names get a warning of our own
            file = h5py.File(path, "r")
            if isinstance(file.get("obs"), h5py.Dataset) and layer is None:
                return (data := anndata.read_h5ad(path, backed="r")), data.X  # the format before 2020
            small = {name: anndata.io.read_elem(file[name]) for name in _SMALL if name in file}
            large = {name: {key: on_disk(one) for key, one in file.get(name, {}).items()} for name in _LARGE}
            if layer in (layers := large["layers"]):
                return anndata.AnnData(layers[layer], **small, **large), layers[layer]
            if layer is None and "X" in file:
                raw = {"var": anndata.io.read_elem(file["raw/var"])} if "raw/var" in file else {}
                return (data := anndata.AnnData(filename=path, filemode="r", raw=raw, **small, **large)), data.X
    except Exception as failure:  # h5py and anndata raise many kinds
        raise ValueError(f"{path.name} is not a readable h5ad file with a matrix X. Write it again.") from failure
    lacking = "no matrix X. Name a layer with --layer" if layer is None else f"no layer {layer!r}"
    raise ValueError(f"{path.name} has {lacking}. Its layers are: {listing(layers) or 'none'}.")
