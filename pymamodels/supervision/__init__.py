"""What a control room watches: the readings, the actuators, and whether optimizing pays."""
