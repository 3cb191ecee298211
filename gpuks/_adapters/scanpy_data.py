"""What `rank_genes_groups` reads from an AnnData and writes to it, be it in memory, backed, lazy or a view."""

from typing import Any

import numpy as np

from gpuks._engine.study import obs_column
from gpuks._inputs.annotated import check_layer, in_memory_copy, is_lazy, values_of
from gpuks._inputs.labels import as_plain_labels


def choose_expression(adata: Any, layer: str | None, use_raw: bool) -> tuple[Any, Any]:
    """The matrix to test, left on disk if it is there, and its genes' names."""
    if use_raw and layer is not None:
        raise ValueError("layer and use_raw=True exclude each other")
    if use_raw and adata.raw is None:
        raise ValueError("use_raw is True, but adata.raw is empty")
    if layer is not None:
        check_layer(adata, layer)
    if (values := values_of(adata, use_raw, layer)) is None:
        raise ValueError("adata has no X; name one of its layers")
    return values, adata.raw.var_names if use_raw else adata.var_names


def choose_labels(adata: Any, groupby: str) -> Any:
    """Text becomes categorical in natural order, which is how scanpy leaves it and its plots need it."""
    import pandas as pd
    from natsort import natsorted

    labels = pd.Series(as_plain_labels(obs_column(adata, groupby)))
    if pd.api.types.infer_dtype(labels) != "string":
        return labels
    distinct = sorted(labels.dropna().unique())
    # Like scanpy, this leaves alone a column of identifiers.
    return labels.astype(pd.CategoricalDtype(natsorted(distinct))) if len(distinct) < labels.size else labels


def why_scanpy_fails(labels: np.ndarray, groupby: str) -> str | None:
    """scanpy finds a group's rows by comparing the column with the names of the tables' fields, which are text."""
    if all(isinstance(label, str) for label in labels.tolist()):
        return None
    return (
        f"obs[{groupby!r}] does not hold text. The result is right, but scanpy's filter and plots need text "
        f"categories, and fail or find no genes without; first run adata.obs[{groupby!r}] = "
        f"adata.obs[{groupby!r}].astype(str).astype('category')"
    )


def gene_mask(adata: Any, mask_var: Any, use_raw: bool) -> np.ndarray:
    """As in scanpy, a mask describes `adata.var`. Where raw has more genes, it is carried over by their names."""
    tested = adata.raw if use_raw else adata
    if isinstance(mask_var, str):
        owner = next((own for own in (adata, tested) if mask_var in own.var.columns), None)
        if owner is None:
            raise ValueError(f"var has no column {mask_var!r} to use as mask_var")
        mask_var = owner.var[mask_var]
    mask = np.asarray(as_plain_labels(mask_var))
    if mask.dtype == object:
        mask = np.array(mask.tolist())  # a nullable column of booleans
    if mask.dtype != bool or mask.shape not in ((adata.n_vars,), (tested.n_vars,)):
        or_raw = f", or of the {tested.n_vars:,} in adata.raw" if tested.n_vars != adata.n_vars else ""
        raise ValueError(
            f"mask_var must hold True or False for each of the {adata.n_vars:,} genes{or_raw}; "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    if mask.size != tested.n_vars:
        wanted = adata.var_names[mask]
        mask = tested.var_names.isin(wanted)
        if not wanted.isin(tested.var_names).all() or mask.sum() != wanted.size:
            raise ValueError(
                "the genes of mask_var cannot be told by name in adata.raw; pass use_raw=False, or a mask of "
                f"raw's {tested.n_vars:,} genes"
            )
    if not mask.any():
        raise ValueError("mask_var leaves no gene to test")
    return mask


def copy_of(adata: Any) -> Any:
    return in_memory_copy(adata) if adata.isbacked else adata.copy()


def store(adata: Any, key: str, tables: dict[str, Any], groupby: str, labels: Any) -> None:
    if adata.is_view and (adata.isbacked or is_lazy(adata)):
        # Any public way to change a view first copies it, which anndata refuses for a backed one. This gives the
        # view a mapping of its own, and leaves its parent and its obs as they are.
        adata._uns = {**adata._uns, key: tables}
        return
    adata.uns[key] = tables
    if labels.dtype.name == "category" and adata.obs[groupby].dtype.name != "category":
        adata.obs[groupby] = labels.array
