! Written by tools/make_cost_model.py; do not edit.
real(dp), parameter :: setup_cost(8, 4) = reshape([ &
  1.03e+04_dp, 4.20e+01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 8.01e+02_dp, 1.16e+02_dp, 2.95e-01_dp, &
  5.67e+03_dp, 2.30e+02_dp, 0.00e+00_dp, 5.18e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.87e+04_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.15e+04_dp, 2.74e+02_dp, 0.00e+00_dp, 4.25e+02_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: point_cost(8, 4) = reshape([ &
  2.41e+01_dp, 3.53e-02_dp, 6.32e-03_dp, 0.00e+00_dp, 0.00e+00_dp, 3.31e+00_dp, 8.21e-02_dp, 0.00e+00_dp, &
  1.50e+01_dp, 3.94e+00_dp, 0.00e+00_dp, 5.17e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  1.08e+02_dp, 4.02e+00_dp, 0.00e+00_dp, 2.78e-01_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, &
  2.23e+01_dp, 4.17e+00_dp, 0.00e+00_dp, 1.01e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp, 0.00e+00_dp], [8, 4])
real(dp), parameter :: log_points(9, 4) = reshape([ &
  1.13e+00_dp, 3.98e-01_dp, -5.93e-01_dp, -3.43e-01_dp, 1.41e-01_dp, 9.69e-02_dp, 4.14e-02_dp, 1.60e-01_dp, 1.54e+00_dp, &
  1.58e+00_dp, 1.33e-01_dp, -6.81e-01_dp, -4.13e-02_dp, 5.08e-02_dp, 3.10e-02_dp, 8.58e-03_dp, 4.03e-03_dp, 9.82e-02_dp, &
  5.27e-01_dp, 9.97e-01_dp, -5.21e-01_dp, 2.14e-02_dp, -9.10e-01_dp, 3.10e-01_dp, 2.35e-01_dp, -1.66e-02_dp, 2.62e-01_dp, &
  -2.23e+00_dp, 1.17e+00_dp, -5.92e-02_dp, 1.02e-01_dp, 1.10e+00_dp, 1.74e-01_dp, 1.38e-02_dp, -2.38e-02_dp, -4.73e-01_dp], [9, 4])
