"""Reading and drawing a fitted tensor model. Components have the same numbers and signs in every function here."""

from tlmtl.inspection.biplot import plot_biplot
from tlmtl.inspection.calibration import plot_calibration
from tlmtl.inspection.curve_plots import plot_curves, plot_feature
from tlmtl.inspection.effect_plots import plot_importance, plot_label_effects, plot_terms
from tlmtl.inspection.effects import component_curves, feature_curves, feature_importance
from tlmtl.inspection.factors import canonical_factors, to_cp_tensor, to_tlviz
from tlmtl.inspection.fit_plots import plot_convergence, plot_errors, plot_predictions, plot_search, plot_traces
from tlmtl.inspection.forecast_plot import plot_forecast
from tlmtl.inspection.labels import contrast, label_effects, variance_components
from tlmtl.inspection.model_plots import plot_factors, plot_similarity
from tlmtl.inspection.predictions import predict_tasks, split_prediction
from tlmtl.inspection.similarity import label_similarity, task_similarity
from tlmtl.inspection.stability import component_stability

__all__ = [
    "canonical_factors",
    "component_curves",
    "component_stability",
    "contrast",
    "feature_curves",
    "feature_importance",
    "label_effects",
    "label_similarity",
    "plot_biplot",
    "plot_calibration",
    "plot_convergence",
    "plot_curves",
    "plot_errors",
    "plot_factors",
    "plot_feature",
    "plot_forecast",
    "plot_importance",
    "plot_label_effects",
    "plot_predictions",
    "plot_search",
    "plot_similarity",
    "plot_terms",
    "plot_traces",
    "predict_tasks",
    "split_prediction",
    "task_similarity",
    "to_cp_tensor",
    "to_tlviz",
    "variance_components",
]
