!> The hottest kernels of mixprobit_normal in single precision, for tolerances far above its rounding.
!>
!> A vector then holds twice the lanes and the polynomials are half as long. Arguments and results stay
!> double, and so does the power of a far tail, whose size would swamp a single's digits.
module mixprobit_coarse
  use, intrinsic :: iso_fortran_env, only: sp => real32
  use mixprobit_constants, only: dp, i4, lanes
  implicit none (type, external)
  private
  public :: coarse_cdf_factors, coarse_cdf_parts, coarse_draw_below, coarse_quantile

  include "tables/coarse.inc"
  !> A bound on the mean error that each probability brings to a log integral.
  real(dp), parameter, public :: coarse_error = 1.5e-7_dp
  !> Below this limit a draw needs the double kernel.
  real(dp), parameter, public :: coarse_reach = -5

  real(sp), parameter :: log_two = log(2.0_sp), density_at_zero = 1/sqrt(8*atan(1.0_sp))
contains

  pure real(sp) function quartic(c, x)
    real(sp), intent(in) :: c(0:4), x
    quartic = (((c(4)*x + c(3))*x + c(2))*x + c(1))*x + c(0)
  end function quartic

  pure real(sp) function quintic(c, x)
    real(sp), intent(in) :: c(0:5), x
    quintic = ((((c(5)*x + c(4))*x + c(3))*x + c(2))*x + c(1))*x + c(0)
  end function quintic

  !> exp(x) for x from -60 to 80; anything lower gives exp(-60), which keeps products clear of subnormals.
  elemental real(sp) function short_exp(x) result(y)
    real(sp), intent(in) :: x
    real(sp), parameter :: rounder = 1.5_sp*2.0_sp**23
    real(sp) :: bounded, shifted
    bounded = max(x, -60.0_sp)
    shifted = bounded*(1/log_two) + rounder
    y = quintic(exp_top, bounded - (shifted - rounder)*log_two)
    y = transfer(transfer(y, 1_i4) + shiftl(transfer(shifted, 1_i4), 23), y)
  end function short_exp

  elemental real(sp) function short_log(x)
    real(sp), intent(in) :: x
    integer(i4), parameter :: root_half = transfer(sqrt(0.5_sp), 1_i4)
    integer(i4) :: bits
    real(sp) :: mantissa, s
    bits = transfer(x, 1_i4) - root_half
    mantissa = transfer(iand(bits, maskr(23, i4)) + root_half, x)
    s = (mantissa - 1)/(mantissa + 1)
    short_log = real(shifta(bits, 23), sp)*log_two + s*((log_top(2)*(s*s) + log_top(1))*(s*s) + log_top(0))
  end function short_log

  !> The t >= 0 with Phi(-t) = exp(-w)/2.
  elemental real(sp) function tail_quantile(w)
    real(sp), intent(in) :: w
    real(sp) :: s
    s = sqrt(w + log_two)
    tail_quantile = w*quartic(quantile_top, s)/quintic(quantile_bottom, s)
  end function tail_quantile

  pure subroutine coarse_cdf_factors(n, x, power, factor)
    integer, intent(in) :: n
    real(dp), intent(in) :: x(n)
    real(dp), intent(out) :: power(n), factor(n)
    real(sp) :: y, t, tail
    integer :: i
    do i = 1, n
      y = real(x(i), sp)
      t = min(abs(y), 1e6_sp)
      tail = quartic(tail_top, t)/quintic(tail_bottom, t)
      power(i) = 0.5_dp*min(x(i), 0.0_dp)**2
      factor(i) = merge(tail, 1 - tail*short_exp(-0.5_sp*t*t), y < 0)
    end do
  end subroutine coarse_cdf_factors

  pure subroutine coarse_cdf_parts(n, x, power, factor, ratio)
    integer, intent(in) :: n
    real(dp), intent(in) :: x(n)
    real(dp), intent(out) :: power(n), factor(n), ratio(n)
    real(sp) :: y, t, tail, g
    integer :: i
    do i = 1, n
      y = real(x(i), sp)
      t = min(abs(y), 1e6_sp)
      tail = quartic(tail_top, t)/quintic(tail_bottom, t)
      g = short_exp(-0.5_sp*t*t)
      tail = merge(tail, 1 - tail*g, y < 0)
      power(i) = 0.5_dp*min(x(i), 0.0_dp)**2
      factor(i) = tail
      ratio(i) = density_at_zero*merge(1.0_sp, g, y < 0)/tail
    end do
  end subroutine coarse_cdf_parts

  pure subroutine coarse_quantile(n, p, x)
    integer, intent(in) :: n
    real(dp), intent(in) :: p(n)
    real(dp), intent(out) :: x(n)
    integer :: i
    do i = 1, n
      x(i) = sign(tail_quantile(-short_log(2*real(min(p(i), 1 - p(i)), sp))), real(p(i) - 0.5_dp, sp))
    end do
  end subroutine coarse_quantile

  !> For a block whose limits are above coarse_reach, where the probability itself cannot underflow.
  pure subroutine coarse_draw_below(upper, u, z, probability, ratio, slope)
    real(dp), intent(in) :: upper(lanes), u(lanes)
    real(dp), intent(out) :: z(lanes), probability(lanes)
    real(dp), intent(out), optional :: ratio(lanes), slope(lanes)
    real(sp), dimension(lanes) :: b, v, g, p, w
    real(sp) :: t, tail, left
    integer :: i
    do i = 1, lanes
      b(i) = min(real(upper(i), sp), 12.0_sp)
      v(i) = real(u(i), sp)
      t = abs(b(i))
      g(i) = short_exp(-0.5_sp*t*t)
      tail = g(i)*quartic(tail_top, t)/quintic(tail_bottom, t)
      p(i) = merge(tail, 1 - tail, b(i) < 0)
      left = v(i)*p(i)
      w(i) = merge(-2*left, 2*(real(1 - u(i), sp) + v(i)*tail), left <= 0.5_sp)
    end do
    do i = 1, lanes
      w(i) = sign(short_log(abs(w(i))), w(i))
    end do
    do i = 1, lanes
      w(i) = sign(tail_quantile(abs(w(i))), w(i))
      z(i) = w(i)
      probability(i) = p(i)
    end do
    if (.not. present(ratio)) return
    do i = 1, lanes
      ratio(i) = density_at_zero*g(i)/p(i)
      slope(i) = v(i)*short_exp(0.5_sp*(w(i) - b(i))*(w(i) + b(i)))
    end do
  end subroutine coarse_draw_below
end module mixprobit_coarse
