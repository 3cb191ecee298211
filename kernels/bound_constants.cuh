// The choices that define the bounds, as gpuks/_backends/bound_constants.py makes and explains them.
#pragma once

constexpr double TAIL_REMAINDER = 0.071;
constexpr double HEIGHT_1 = 0.02, HEIGHT_2 = 0.06, HEIGHT_3 = 0.15, HEIGHT_4 = 0.35;
constexpr double HEIGHT_5 = 0.8, HEIGHT_6 = 1.6, HEIGHT_7 = 4.0;
constexpr double PLAIN_ROWS = 32, PLAIN_SLOPE = 6;
constexpr double MANY_CORNERS = 48, EARLY_SHRINK = 0.8;
constexpr int FEW_RUNS = 64, FEW_GROUPS = 4, FEW_GROUPS_RUNS = 192, FEW_ROWS = 12;
constexpr double SMALLEST_CONDITIONED_LOG = -35;
constexpr double LADDER_STEP = 0.5, LADDER_GROWTH = 1.08, IDLE_GROWTH = 1.6;
constexpr double STRIDES_PER_DEVIATION = 12;
constexpr double SLICE_1 = 0.88, SLICE_2 = 0.7, SLICE_3 = 0.42, LARGEST_TILT = 25;
constexpr double NEGLIGIBLE_LEVEL = 4, NEGLIGIBLE_EARLY = 2.5, NEGLIGIBLE_GROUP = 1.5, NEGLIGIBLE_STRIDE = 8;
constexpr double SHARE_OF_PAIRS = 0.4, FEWEST_PAIRS = 20;
constexpr double EDGE_TOLERANCE = 0x1p-48;
