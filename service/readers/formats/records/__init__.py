"""Text in which each sample names its own fields, as gateways and microcontrollers write it."""
