"""From running sums to what is reported: values, intervals, warnings and exports."""
