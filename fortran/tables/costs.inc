! Written by tools/make_cost_model.py; do not edit.
real(dp), parameter :: setup_cost(8, 4) = reshape([ &
  2.13e+04_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 2.95e+03_dp, 6.39e+01_dp, 6.25e-01_dp, &
  9.79e+03_dp, 3.09e+02_dp, 0.00e+00_dp, 6.60e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  2.88e+04_dp, 0.00e+00_dp, 0.00e+00_dp, 4.74e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  2.30e+04_dp, 3.93e+02_dp, 0.00e+00_dp, 6.67e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: point_cost(8, 4) = reshape([ &
  1.07e+01_dp, 1.49e-02_dp, 0.00e+00_dp, 2.51e-01_dp, 0.00e+00_dp, 1.49e+01_dp, 1.10e-01_dp, 0.00e+00_dp, &
  1.03e+01_dp, 7.38e+00_dp, 0.00e+00_dp, 3.43e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  8.83e+01_dp, 7.32e+00_dp, 0.00e+00_dp, 1.49e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  3.09e+01_dp, 7.75e+00_dp, 0.00e+00_dp, 1.60e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: log_points(9, 4) = reshape([ &
  1.06e+00_dp, 3.67e-01_dp, -7.85e-01_dp, -5.10e-01_dp, 3.13e-01_dp, 1.20e-01_dp, 2.58e-02_dp, 1.93e-01_dp, 1.61e+00_dp, &
  1.68e+00_dp, 1.19e-01_dp, -7.25e-01_dp, -9.23e-02_dp, 7.18e-02_dp, 3.72e-02_dp, 7.98e-03_dp, 1.05e-02_dp, 5.32e-02_dp, &
  6.45e-01_dp, 9.77e-01_dp, -2.21e-01_dp, -1.72e-01_dp, -1.17e+00_dp, 2.61e-01_dp, 2.76e-01_dp, 1.22e-02_dp, 1.96e-01_dp, &
  -1.99e+00_dp, 1.11e+00_dp, 4.81e-01_dp, -3.45e-01_dp, 1.38e+00_dp, 1.24e-01_dp, -1.19e-02_dp, 2.20e-02_dp, -4.31e-01_dp], [9, 4])
