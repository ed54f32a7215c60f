"""The names under which a file holds each part of a run.

These tables are the format. When a field is renamed, only the right side changes. A new part gets
a new name, and a value for the files that lack it.
"""

RESULT = {
    "log_z": "log_z",
    "log_z_err": "log_z_err",
    "log_weights": "log_weights",
    "log_likelihood": "log_likelihood",
    "ess": "ess",
    "information": "information",
    "num_evals": "num_evals",
    "num_gradients": "num_gradients",
    "num_nan": "num_nan",
    "status": "status",
    "classic_log_z": "classic_log_z",
    "classic_log_z_err": "classic_log_z_err",
    "num_samples": "num_samples",
    "live_counts": "live_counts",
    "birth_log_likelihood": "birth_log_likelihood",
}
OPTIONAL_IN_RESULT = {"num_live": "num_live", "log_prior": "log_prior", "levels": "_levels"}
TRAIL = {"trail/points": "points", "trail/founder": "founder"}
CHECKS = {
    "checks.insertion_p": "insertion_p",
    "checks.volume_p": "volume_p",
    "checks.max_weight": "max_weight",
    "checks.weight_limit": "weight_limit",
    "checks.scatter_p": "scatter_p",
    "checks.scatter_ratio": "scatter_ratio",
    "checks.kinship": "kinship",
    "checks.unseen": "unseen",
}

# A checkpoint also holds a result, under this name.
SO_FAR = "result so far"

GOALS = {
    "goals/tolerance": "tolerance",
    "goals/error": "target_error",
    "goals/ess": "target_ess",
    "goals/evaluations": "max_evals",
}
TALLY = {
    "counts/evaluations": "num_evals",
    "counts/padding": "num_padding",
    "counts/gradients": "num_gradients",
    "counts/nan": "num_nan",
    "counts/saw_infinity": "saw_infinity",
    "counts/prior_is_valid": "prior_is_valid",
}
RECORD = {
    "population/0/samples/points": "points",
    "population/0/samples/log_likelihood": "log_likelihood",
    "population/0/samples/birth_round": "born",
    "population/0/samples/death_round": "died",
    "population/0/samples/founder": "founder",
}
ROUNDS = {
    "population/0/rounds/threshold": "threshold",
    "population/0/rounds/log_density": "log_density",
    "population/0/rounds/trials": "trials",
    "population/0/rounds/is_measured": "measured",
    "population/0/rounds/dead": "num_dead",
}
FRONT = {
    "population/0/round": "round",
    "population/0/dead": "num_dead",
    "population/0/threshold": "threshold",
    "population/0/threshold_label": "threshold_label",
    "population/0/best": "best",
    "population/0/live_labels": "labels",
    "population/0/log_density": "log_density",
    "population/0/log_z_dead": "log_z_dead",
    "population/0/log_z_live": "log_z_live",
    "population/0/rank_excess": "rank_excess",
    "population/0/rank_variance": "rank_variance",
    "population/0/is_explored": "explored",
    "population/0/summit": "summit",
    "population/0/is_reopened": "is_reopened",
    "population/0/has_walked": "has_walked",
    "population/0/has_lesser_hill": "calls_for_scouts",
    "population/0/begun_at": "begun_at",
    "population/0/explored_at": "explored_at",
    "population/0/thinned/rows": "num_thinned",
    "population/0/thinned/variance": "thinned_variance",
}
PENDING = {
    "population/0/pending/points": "points",
    "population/0/pending/log_likelihood": "log_likelihood",
    "population/0/pending/batch_row": "batch_row",
    "population/0/pending/count": "filled",
    "population/0/pending/trials": "trials",
    "population/0/pending/trials_rounding": "trials_rounding",
    "population/0/pending/log_volume": "log_volume",
}
REFINEMENT = {
    "importance/draws": "num_draws",
    "importance/is_finished": "finished",
    "importance/stage/start": "stage_start",
    "importance/stage/end": "stage_end",
    "importance/stage/is_open": "stage_is_open",
    "importance/stage/log_cap": "log_cap",
    "importance/log_unit": "log_unit",
    "importance/past/log_z": "past_log_z",
    "importance/past/variance": "past_variance",
    "importance/cut_off": "cut_off",
    "importance/rare_squares": "rare_squares",
    "importance/heavy/sum": "heavy_sum",
    "importance/heavy/foreseen": "heavy_foreseen",
    "importance/lost_share": "lost_share",
    "importance/blind/draws": "blind_in_draws",
    "importance/blind/paths": "blind_in_paths",
    "importance/earlier/log_z": "earlier_log_z",
    "importance/earlier/variance": "earlier_variance",
    "importance/samples/excess": "excess",
    "importance/samples/past_excess": "past_excess",
}
SLOTS = {
    "importance/slots/points": "points",
    "importance/slots/log_likelihood": "log_likelihood",
    "importance/slots/weights": "weights",
    "importance/slots/squared_weights": "squared_weights",
}
SIZES = {
    "live points": "num_live",
    "round size": "round_size",
    "room": "max_samples",
    "room may grow": "may_grow",
    "live points may grow": "may_add_live_points",
    "slots": "num_slots",
    "batch size": "batch_size",
    "frugal": "is_frugal",
}

# Scratch is what a run can make anew from the rest, saved as numbered arrays so that it resumes bit
# for bit. Raise a number here when the arrays change their meaning but not their shapes.
SCRATCH_LAYOUTS = {
    "sampler": 1,
    "proposal": 1,
    "shear": 1,
    "straight": 1,
    "taper": 2,
    "screen": 1,
    "feelers": 1,
    "peaks": 2,
    "climbers": 2,
    "neck": 1,
    "gauged": 1,
    "annealing": 4,
}
