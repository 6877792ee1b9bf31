"""Three states of the photons by H2MM_C's EM, on one core. It prints the log-likelihood."""

import sys

import H2MM_C
import pandas as pd

bursts = [rows for _, rows in pd.read_csv(sys.argv[1]).groupby("burst")]
colours = [rows.colour.to_numpy("uint32") for rows in bursts]
ticks = [rows.tick.to_numpy("uint64") for rows in bursts]
start = H2MM_C.factory_h2mm_model(3, 2)
print(H2MM_C.EM_H2MM_C(start, colours, ticks, num_cores=1, print_func=None).loglik)
