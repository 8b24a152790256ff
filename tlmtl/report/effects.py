"""The report's sections on what the model has learned. Where the fit cannot support a picture, they say why."""

import warnings

import numpy as np

from tlmtl import inspection
from tlmtl.inspection import canvas
from tlmtl.inspection.effect_plots import draw_importance, draw_interaction, draw_label_effects
from tlmtl.inspection.labels import effects_dataset
from tlmtl.inspection.reading import ModelView
from tlmtl.markup import Html, tag
from tlmtl.report.page import discard, folded, guide, left_out, panels, picture
from tlmtl.summary.findings import LEVEL, LITTLE, Findings

_MAX_CURVES = 2  # features that get one
_ALIKE = 0.95  # a map of such similarities is one colour
_SECOND_COMPONENT = 0.02  # the least share that makes a biplot more than a line


def labels(findings: Findings) -> list[Html]:
    view, shown, notes = ModelView.of(findings.model), [], []
    for mode, means in findings.label_means.items():
        dim, modes = findings.schema.dims[mode], view.with_classes([mode])
        if mode not in findings.clear_modes:
            notes.append(left_out(f"The labels of {dim} are not ranked: their order could be chance."))
            continue
        effects = effects_dataset(view, means, view.axes(modes, view.positions(None)), LEVEL, view.response.link)
        if len(modes) > 1:
            table = next(iter(effects.data_vars.values())).to_pandas()
        else:
            table = effects.to_pandas().pipe(lambda table: table.sort_values(table.columns[0], ascending=False))
            if findings.has_draws:
                table["chance of highest"] = table.pop(table.columns[-1]).map("{:.0%}".format)
        drawn = _too_many_classes(findings) or picture(
            draw_label_effects(effects, LEVEL), f"The mean of each label of {dim}"
        )
        shown.append(tag("div", tag("h3", dim), drawn, folded(table)))
    text = (
        "Each label's mean prediction, over the same features and the same labels of the other dimensions, so a label "
        "gains nothing from where it happened to be observed."
    )
    return [*([guide(text), panels(*shown)] if shown else []), *notes]


def terms(findings: Findings) -> list[Html]:
    assert findings.sources is not None
    text = (
        f"Where the variance of {findings.units} lies, in the training rows. A dimension's name stands for the "
        "differences between its labels, and two names joined by × for an effect of one that depends on the other. "
        "Sources that can explain the same thing trade their shares, and so have wide intervals."
    )
    table = findings.sources.assign(**findings.sources[["share", "lower", "upper"]].map("{:.1%}".format))
    drawn = picture(inspection.plot_terms(findings.model), "The terms' shares of the variance")
    return [guide(text), panels(tag("div", drawn, folded(table.rename(columns={"sd": "standard deviation"}))))]


def interactions(findings: Findings) -> list[Html]:
    shown = []
    for table in findings.interactions:
        title = f"{table.index.name} × {table.columns.name}"
        shown.append(tag("div", tag("h3", title), picture(draw_interaction(table, findings.units), title)))
    text = (
        "How far each pair of labels lies above (red) or below (blue) what the two labels' own averages would give. "
        "Labels that are placed near each other gain and lose in the same places. A grey pair had no rows."
    )
    return [guide(text), panels(*shown)]


def features(findings: Findings) -> list[Html]:
    if findings.has_draws and not findings.clear_features:
        return [left_out("No feature's effect stands out from the noise, so they are not ranked and have no curves.")]
    model, table = findings.model, findings.importance.drop(columns="is_clear")
    bars = picture(draw_importance(table, ModelView.of(model).target), "The features by importance")
    scale = "response" if findings.has_draws else "link"
    curves = [
        _too_many_classes(findings)
        or picture(inspection.plot_feature(model, name, scale=scale), f"The predictions along {name}")
        for name in findings.clear_features[:_MAX_CURVES]
    ]
    text = (
        f"A bar shows how much the predictions of {findings.units} move when that feature alone changes. The curves "
        "follow the leading features, for the labels whose curves differ most. They describe the model, not causes."
    )
    if findings.response.link != "identity":
        text += " A bar of 0.1 is a change of about 10%, and one of 0.7 a doubling."
    return [guide(text), panels(tag("div", bars, folded(table)), *dict.fromkeys(curves))]


def similarity(findings: Findings) -> list[Html]:
    if reason := _nothing_to_compare(findings):
        return [left_out(f"{reason}, so no similarities are shown.")]
    if findings.mixed_units is not None:
        return [left_out("The tasks are in different units, so no similarities are shown.")]
    text = (
        "Two labels are near 1 (red) if their predictions rise and fall together as the features change, near −1 "
        "(blue) if they move in opposite ways, and near 0 if they are unrelated. Their levels play no part."
        if findings.schema.has_features
        else "Two labels are near 1 (red) if their predictions rise and fall together over the other dimensions' "
        "labels, near −1 (blue) if in opposite ways, and near 0 if they are unrelated."
    )
    maps, notes = [], []
    for dim in _varied_dims(findings):
        ax = inspection.plot_similarity(findings.model, dim)
        values = np.asarray(ax.images[0].get_array())
        if len(values) == len(findings.schema.axes[dim]) and values.min() > _ALIKE:
            discard(ax)
            notes.append(left_out(f"All labels of {dim} respond alike: every similarity is above {_ALIKE}."))
        else:
            maps.append(tag("div", tag("h3", dim), picture(ax, f"Similarity within {dim}")))
    return [guide(text), panels(*maps), *notes]


def factors(findings: Findings) -> list[Html]:
    if reason := _nothing_to_compare(findings):
        return [left_out(f"{reason}, so no factors are shown.")]
    if findings.level_hides_components:
        reason = "The values are far from zero, so the components would mostly repeat their overall mean."
        return [left_out(f"{reason} The interactions above show what differs.")]
    if (share := findings.components_share) < LITTLE:
        reason = f"The components hold only {share:.0%} of {findings.variation}, so their factors would mislead."
        return [left_out(f"{reason} The sections above use every term.")]
    model, dims, shown = findings.model, _varied_dims(findings), []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
        shares, *arrays = inspection.canonical_factors(model).data_vars.values()
    for dim in dims:
        loadings = next(one for one in arrays if one.dims[0] == dim and str(one.name).startswith(dim)).to_pandas()
        drawn = picture(inspection.plot_factors(model, dim), f"Loadings of {dim}")
        shown.append(tag("div", tag("h3", dim), drawn, folded(loadings.map("{:z.2f}".format))))
    text = (
        "Each task's prediction mixes a few components that all tasks share. A loading says how strongly a label "
        "follows a component: the same colour means the same direction, and white means hardly at all. Components "
        "are in order of their share, and small ones may change from one fit to the next."
    )
    text += f" Together they hold {share:.0%} of {findings.variation}." * findings.has_draws
    notes = [tag("p", str(caution.message), class_="caution") for caution in cautions or ()]
    return [guide(text), *notes, panels(*shown), *_biplot(findings, shares.to_numpy())]


def _biplot(findings: Findings, shares: np.ndarray) -> list[Html]:
    if len(_varied_dims(findings)) < 2:
        return [left_out("There is no biplot: it needs two task dimensions.")]
    if np.sum(shares >= _SECOND_COMPONENT) < 2:
        return [left_out("There is no biplot: it needs two components that matter.")]
    text = (
        "The two leading components. A dot that lies far in a triangle's direction marks a task where they are strong."
    )
    return [tag("h3", "Biplot"), guide(text), panels(picture(inspection.plot_biplot(findings.model), "Biplot"))]


def _varied_dims(findings: Findings) -> list[str]:
    return [dim for dim, labels in findings.schema.axes.items() if len(labels) > 1]


def _nothing_to_compare(findings: Findings) -> str | None:
    if not _varied_dims(findings):
        return "There is only one task"
    if findings.has_draws and findings.schema.has_features and not findings.clear_features:
        return "No feature has a clear effect"
    has_interaction = bool(findings.interactions) or not set(findings.clear_sources) <= set(
        map(str, findings.schema.dims)
    )
    if findings.has_draws and not findings.schema.has_features and not has_interaction:
        return "No interaction stands out from the noise"
    return None


def _too_many_classes(findings: Findings) -> Html | None:
    is_crowded = findings.class_mode is not None and findings.schema.shape[-1] > len(canvas.COLOURS)
    return left_out(f"A picture holds {len(canvas.COLOURS)} classes, and there are more.") if is_crowded else None
