"""Figures worked out independently, by quadrature and by de Hoog inversion at 40 digits.

One slot, mean size 1, x2 = x1 and x3 = infinity.
"""

# Distribution, x1 and the asymptotic tail improvement ratio, at load 0.4.
TABLE_1 = [
    ("exponential", 0.5, 0.0555512),
    ("exponential", 1, 0.0437235),
    ("exponential", 2, -0.0124399),
    ("exponential", 4, -0.0493499),
    ("exponential", 8, -0.0180312),
    ("hyperexponential", 0.5, 0.107569),
    ("hyperexponential", 1, 0.136198),
    ("hyperexponential", 2, 0.142638),
    ("hyperexponential", 4, 0.13034),
    ("hyperexponential", 8, 0.0937108),
    ("bounded_lomax", 0.5, 0.0428904),
    ("bounded_lomax", 1, 0.00845891),
    ("bounded_lomax", 1.5, -0.0427431),
    ("bounded_lomax", 2, -0.0891181),
    ("bounded_lomax", 3, -0.123398),
    ("uniform", 0.1, 0.00725049),
    ("uniform", 0.2, 0.00953996),
    ("uniform", 0.5, -0.016557),
    ("uniform", 0.75, -0.0789823),
    ("uniform", 1, -0.175905),
    ("beta", 0.1, 0.000794911),
    ("beta", 0.2, 0.00088539),
    ("beta", 0.3, -0.00312358),
    ("beta", 0.4, -0.0143968),
    ("beta", 0.5, -0.0356117),
]
# Distribution, load, theta*, then the ratio for Nudge at x1 = 1, at x1 = 0.2, and for Boost.
ASYMPTOTICS = [
    ("exponential", 0.4, 0.6, 0.0437235, 0.035695, 0.140878),
    ("exponential", 0.8, 0.2, 0.0601075, 0.0261252, 0.27827),
    ("hyperexponential", 0.4, 0.23561, 0.136198, 0.0601931, 0.37882),
    ("hyperexponential", 0.8, 0.0925417, 0.0485848, 0.023585, 0.508764),
    ("bounded_lomax", 0.4, 0.736491, 0.00845891, 0.0341234, 0.112353),
    ("bounded_lomax", 0.8, 0.218448, 0.0634938, 0.0296085, 0.264667),
    ("uniform", 0.4, 1.14021, -0.175905, 0.00953996, 0.0402717),
    ("uniform", 0.8, 0.317465, 0.0418002, 0.0178232, 0.123302),
    ("beta", 0.4, 1.27213, -0.30922, 0.00088539, 0.0213343),
    ("beta", 0.8, 0.353354, 0.0238825, 0.00490136, 0.070674),
    ("mixed_uniform", 0.4, 0.276201, 0.149936, 0.0402825, 0.337498),
    ("mixed_uniform", 0.8, 0.0897662, 0.0478538, 0.0150269, 0.511013),
    ("chi_squared", 0.4, 0.362348, 0.125398, 0.0806124, 0.281644),
    ("chi_squared", 0.8, 0.130074, 0.0608101, 0.0390738, 0.449798),
    ("inverse_gaussian", 0.4, 0.24978, 0.12471, 0.038481, 0.33596),
    ("inverse_gaussian", 0.8, 0.121046, 0.0528037, 0.018137, 0.406936),
    ("triangular", 0.4, 0.974647, -0.100452, 0.0164556, 0.061639),
    ("triangular", 0.8, 0.279173, 0.0520729, 0.0218804, 0.170437),
    ("erlang", 0.4, 1.04468, -0.199041, 0.00159959, 0.0382442),
    ("erlang", 0.8, 0.311349, 0.0356321, 0.00381145, 0.104966),
]
# Distribution, load, t, then P(T > t) under FCFS and under Nudge at x1 = 1.
TAILS = [
    ("hyperexponential", 0.4, 5, 0.147028, 0.137415),
    ("hyperexponential", 0.4, 10, 0.0452338, 0.0410354),
    ("hyperexponential", 0.4, 20, 0.00428769, 0.00377372),
    ("hyperexponential", 0.4, 60, 3.46151e-07, 2.99119e-07),
    ("exponential", 0.8, 5, 0.367879, 0.344905),
    ("exponential", 0.8, 10, 0.135335, 0.127181),
    ("exponential", 0.8, 20, 0.0183156, 0.0172147),
    ("exponential", 0.8, 60, 6.14421e-06, 5.7749e-06),
]
# Distribution, load, the best K or M at x1 = 1, then the ratio for Nudge-K and for Nudge-M.
VARIANTS = [
    ("exponential", 0.8, 6, 0.08103, 0.17572),
    ("hyperexponential", 0.4, 4, 0.15706, 0.26551),
    ("hyperexponential", 0.8, 19, 0.06238, 0.36999),
]
