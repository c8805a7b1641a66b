"""Many runs of one study: schemes × settings × seeds, on several processes or a cluster."""
