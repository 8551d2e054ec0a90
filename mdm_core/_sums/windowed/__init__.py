"""The methods with a window of L samples: ordinary, weighted and efficient."""
