"""The members for series: lines, splines, seasonal means, autoregressions and boosted trees."""
