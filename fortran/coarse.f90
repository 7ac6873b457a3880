!> The hottest kernels of mixprobit_normal in single precision, for tolerances far above its rounding.
!>
!> A vector then holds twice the lanes and the polynomials are half as long.
module mixprobit_coarse
  use mixprobit_constants, only: dp, i4, lanes, sp
  implicit none (type, external)
  private
  public :: coarse_cdf_parts, coarse_draw_below, coarse_exponentials, coarse_logarithms, coarse_quantile, coarse_rows
  public :: rounding_error

  include "tables/coarse.inc"
  real(sp), parameter :: log_two = log(2.0_sp), density_at_zero = 1/sqrt(8*atan(1.0_sp))
contains

  !> A bound on what single precision does to the log of an integral of n probabilities.
  pure real(dp) function rounding_error(n, log_value)
    integer, intent(in) :: n
    real(dp), intent(in) :: log_value
    rounding_error = 1.5e-7_dp*(n + 2*abs(log_value))
  end function rounding_error

  pure real(sp) function quartic(c, x)
    real(sp), intent(in) :: c(0:4), x
    quartic = (((c(4)*x + c(3))*x + c(2))*x + c(1))*x + c(0)
  end function quartic

  pure real(sp) function quintic(c, x)
    real(sp), intent(in) :: c(0:5), x
    quintic = ((((c(5)*x + c(4))*x + c(3))*x + c(2))*x + c(1))*x + c(0)
  end function quintic

  !> exp(x) for x from -51 to 80; anything lower gives exp(-51), which keeps products clear of subnormals.
  elemental real(sp) function short_exp(x) result(y)
    real(sp), intent(in) :: x
    real(sp), parameter :: rounder = 1.5_sp*2.0_sp**23
    real(sp) :: bounded, shifted
    bounded = max(x, -51.0_sp)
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

  !> Phi(x) = exp(-power) * factor; g is exp(power - x**2/2). Six factors cannot underflow.
  elemental subroutine split(x, power, factor, g)
    real(sp), intent(in) :: x
    real(sp), intent(out) :: power, factor, g
    real(sp) :: t
    t = min(abs(x), 1e5_sp)
    factor = quartic(tail_top, t)/quintic(tail_bottom, t)
    g = short_exp(-0.5_sp*t*t)
    power = 0.5_sp*max(min(x, 0.0_sp), -1e15_sp)**2
    factor = merge(factor, 1 - factor*g, x < 0)
    g = merge(1.0_sp, g, x < 0)
  end subroutine split

  pure subroutine coarse_cdf_parts(n, x, power, factor, ratio)
    integer, intent(in) :: n
    real(sp), intent(in) :: x(n)
    real(sp), intent(out) :: power(n), factor(n)
    real(sp), intent(out), optional :: ratio(n)
    real(sp) :: g
    integer :: i
    if (present(ratio)) then
      do i = 1, n
        call split(x(i), power(i), factor(i), g)
        ratio(i) = density_at_zero*g/factor(i)
      end do
    else
      do i = 1, n
        call split(x(i), power(i), factor(i), g)
      end do
    end if
  end subroutine coarse_cdf_parts

  !> Adds sum_i log Phi(upper_i - a_i . v) to the total at each of m points v.
  pure subroutine coarse_rows(m, n, k, v, a, upper, total)
    integer, intent(in) :: m, n, k
    real(dp), intent(in) :: v(m, k), a(n, k), upper(n)
    real(dp), intent(inout) :: total(m)
    integer, parameter :: width = 16, group = 4
    real(sp) :: points(width, k), x(width, group), power(width, group), factor(width, group), load(group), g
    real(dp) :: sums(width)
    integer :: done, some, first, p, j, l
    do done = 0, m - 1, width
      some = min(width, m - done)
      if (some < width) points = 0
      points(:some, :) = real(v(done + 1:done + some, :), sp)
      sums = 0
      do first = 0, n - 1, group
        do j = 1, group
          x(:, j) = merge(real(upper(min(first + j, n)), sp), 1e10_sp, first + j <= n)
        end do
        do l = 1, k
          do j = 1, group
            load(j) = real(a(min(first + j, n), l), sp)
          end do
          !$omp simd
          do p = 1, width
            x(p, 1) = x(p, 1) - load(1)*points(p, l)
            x(p, 2) = x(p, 2) - load(2)*points(p, l)
            x(p, 3) = x(p, 3) - load(3)*points(p, l)
            x(p, 4) = x(p, 4) - load(4)*points(p, l)
          end do
        end do
        call coarse_cdf_parts(width*group, x, power, factor)
        !$omp simd
        do p = 1, width
          g = short_log((factor(p, 1)*factor(p, 2))*(factor(p, 3)*factor(p, 4)))
          sums(p) = sums(p) + (g - ((power(p, 1) + power(p, 2)) + (power(p, 3) + power(p, 4))))
        end do
      end do
      total(done + 1:done + some) = total(done + 1:done + some) + sums(:some)
    end do
  end subroutine coarse_rows

  pure subroutine coarse_exponentials(n, x)
    integer, intent(in) :: n
    real(sp), intent(inout) :: x(n)
    integer :: i
    do i = 1, n
      x(i) = short_exp(min(x(i), 80.0_sp))
    end do
  end subroutine coarse_exponentials

  pure subroutine coarse_logarithms(n, x)
    integer, intent(in) :: n
    real(sp), intent(inout) :: x(n)
    integer :: i
    do i = 1, n
      x(i) = short_log(x(i))
    end do
  end subroutine coarse_logarithms

  pure subroutine coarse_quantile(n, p, x)
    integer, intent(in) :: n
    real(dp), intent(in) :: p(n)
    real(dp), intent(out) :: x(n)
    integer :: i
    do i = 1, n
      x(i) = sign(tail_quantile(-short_log(2*real(min(p(i), 1 - p(i)), sp))), real(p(i) - 0.5_dp, sp))
    end do
  end subroutine coarse_quantile

  !> The quantile of Z given Z < upper, and the log probability of that, for limits above -10.
  !> The quantile's level is |turn|/2**31, which folds a periodic coordinate by the tent map.
  pure subroutine coarse_draw_below(upper, turn, z, log_p, ratio, slope)
    real(sp), intent(in) :: upper(lanes)
    integer(i4), intent(in) :: turn(lanes)
    real(sp), intent(out) :: z(lanes), log_p(lanes)
    real(sp), intent(out), optional :: ratio(lanes), slope(lanes)
    real(sp), dimension(lanes) :: b, u, g, p
    real(sp) :: t, tail, left, rest
    integer(i4) :: folded
    integer :: i
    do i = 1, lanes
      folded = ieor(turn(i), shifta(turn(i), 31))
      u(i) = real(folded, sp)*0.5_sp**31 + 0.5_sp**32
      rest = real(huge(folded) - folded, sp)*0.5_sp**31 + 0.5_sp**32
      b(i) = min(upper(i), 12.0_sp)
      t = abs(b(i))
      g(i) = short_exp(-0.5_sp*t*t)
      tail = g(i)*quartic(tail_top, t)/quintic(tail_bottom, t)
      p(i) = merge(tail, 1 - tail, b(i) < 0)
      left = u(i)*p(i)
      z(i) = merge(-2*left, 2*(rest + u(i)*tail), left <= 0.5_sp)
    end do
    do i = 1, lanes
      z(i) = sign(short_log(abs(z(i))), z(i))
      log_p(i) = short_log(p(i))
    end do
    do i = 1, lanes
      z(i) = sign(tail_quantile(abs(z(i))), z(i))
    end do
    if (.not. present(ratio)) return
    do i = 1, lanes
      ratio(i) = density_at_zero*g(i)/p(i)
      slope(i) = u(i)*short_exp(max(0.5_sp*(z(i) - b(i))*(z(i) + b(i)), -25.0_sp))
    end do
  end subroutine coarse_draw_below
end module mixprobit_coarse
