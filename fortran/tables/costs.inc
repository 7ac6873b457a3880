! Written by tools/make_cost_model.py; do not edit.
real(dp), parameter :: setup_cost(8, 4) = reshape([ &
  1.42e+04_dp, 0.00e+00_dp, 3.81e+00_dp, 0.00e+00_dp, 2.60e+00_dp, 0.00e+00_dp, 1.19e+02_dp, 0.00e+00_dp, &
  6.40e+03_dp, 1.67e+02_dp, 0.00e+00_dp, 3.87e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.04e+04_dp, 0.00e+00_dp, 0.00e+00_dp, 8.97e+01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  8.00e+03_dp, 2.33e+02_dp, 0.00e+00_dp, 2.14e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: point_cost(8, 4) = reshape([ &
  1.24e+01_dp, 3.33e-02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 6.14e+00_dp, 4.82e-02_dp, 4.94e-04_dp, &
  3.99e+00_dp, 4.43e+00_dp, 0.00e+00_dp, 4.61e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  8.03e+01_dp, 4.52e+00_dp, 0.00e+00_dp, 3.98e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.57e+01_dp, 4.22e+00_dp, 0.00e+00_dp, 1.05e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: log_points(9, 4) = reshape([ &
  1.15e+00_dp, 3.56e-01_dp, -7.94e-01_dp, -5.42e-01_dp, 3.23e-01_dp, 1.21e-01_dp, 2.47e-02_dp, 1.97e-01_dp, 1.62e+00_dp, &
  1.68e+00_dp, 1.20e-01_dp, -7.31e-01_dp, -8.64e-02_dp, 7.58e-02_dp, 3.71e-02_dp, 6.28e-03_dp, 9.93e-03_dp, 6.89e-02_dp, &
  6.15e-01_dp, 9.83e-01_dp, -2.22e-01_dp, -1.40e-01_dp, -1.15e+00_dp, 2.60e-01_dp, 2.74e-01_dp, 7.92e-03_dp, 1.62e-01_dp, &
  -2.31e+00_dp, 1.18e+00_dp, 1.92e-01_dp, 1.60e-02_dp, 1.03e+00_dp, 1.45e-01_dp, 2.40e-02_dp, -1.44e-02_dp, -4.95e-01_dp], [9, 4])
