! Written by tools/make_cost_model.py; do not edit.
real(dp), parameter :: setup_cost(8, 4) = reshape([ &
  1.16e+04_dp, 3.31e+01_dp, 0.00e+00_dp, 4.92e+01_dp, 3.14e+00_dp, 9.64e+02_dp, 1.25e+02_dp, 0.00e+00_dp, &
  6.67e+03_dp, 1.78e+02_dp, 0.00e+00_dp, 2.70e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.05e+04_dp, 3.93e+01_dp, 0.00e+00_dp, 8.78e+01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  9.41e+03_dp, 2.13e+02_dp, 0.00e+00_dp, 2.19e+02_dp, 1.86e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: point_cost(8, 4) = reshape([ &
  2.17e+01_dp, 5.39e-03_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 3.71e+00_dp, 7.51e-02_dp, 0.00e+00_dp, &
  1.51e+01_dp, 2.89e+00_dp, 0.00e+00_dp, 4.80e-01_dp, 7.25e-03_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  8.78e+01_dp, 2.94e+00_dp, 0.00e+00_dp, 1.33e-01_dp, 8.86e-03_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  2.40e+01_dp, 3.05e+00_dp, 4.45e-02_dp, 8.79e-01_dp, 2.99e-03_dp, 0.00e+00_dp, 0.00e+00_dp, 1.51e-06_dp], [8, 4])
real(dp), parameter :: log_points(9, 4) = reshape([ &
  8.56e-01_dp, 4.07e-01_dp, -7.82e-01_dp, -4.78e-01_dp, 3.14e-01_dp, 1.19e-01_dp, 2.66e-02_dp, 1.85e-01_dp, 1.64e+00_dp, &
  1.67e+00_dp, 1.21e-01_dp, -7.23e-01_dp, -8.73e-02_dp, 7.19e-02_dp, 3.59e-02_dp, 6.82e-03_dp, 1.00e-02_dp, 7.08e-02_dp, &
  6.32e-01_dp, 9.80e-01_dp, -2.28e-01_dp, -1.43e-01_dp, -1.13e+00_dp, 2.60e-01_dp, 2.71e-01_dp, 9.06e-03_dp, 1.75e-01_dp, &
  -2.32e+00_dp, 1.18e+00_dp, 2.29e-01_dp, 1.46e-02_dp, 9.99e-01_dp, 1.40e-01_dp, 2.83e-02_dp, -1.48e-02_dp, -5.07e-01_dp], [9, 4])
