!> Samples a box probability to a tolerance: chooses the guide, then the size of the lattice.
module mixprobit_box_sampling
  use mixprobit_box, only: box_gradient_t, box_t, order_and_factor, sub_box, zero_gradient
  use mixprobit_conditioning, only: new_sampler, sample, sampler_t
  use mixprobit_constants, only: dp, i8, infinity, status_budget_spent, status_converged, status_failed
  use mixprobit_guides, only: minimax_tilt, propagate
  use mixprobit_interrupt, only: interrupted
  use mixprobit_lattice, only: lattice_points, level_reaching
  use mixprobit_linalg, only: diagonal
  use mixprobit_random, only: substream
  use mixprobit_request, only: estimate_t, plan_t, request_t
  implicit none (type, external)
  private
  public :: sample_box

  integer, parameter :: plain = 1, tilted = 2, tempered = 3, guided = 4
  !> plan%variant is the guide plus this times the number of smoothed coordinates.
  integer, parameter :: smoothing_unit = 8
contains

  !> If the box has a dependent variable, the gradient is left unallocated.
  subroutine sample_box(box, request, plan, order, estimate, gradient)
    type(box_t), intent(in) :: box  ! each variable has a finite limit
    type(request_t), intent(in) :: request
    type(plan_t), intent(inout) :: plan
    integer, intent(inout) :: order(size(box%lower))
    type(estimate_t), intent(out) :: estimate
    type(box_gradient_t), intent(out) :: gradient
    type(box_t) :: ordered
    type(box_gradient_t), allocatable :: found
    type(sampler_t) :: samplers(guided)
    real(dp) :: l(size(order), size(order)), spread
    real(dp), dimension(size(order)) :: side, precision, pull, deviation
    integer :: d, i
    d = size(order)
    call order_and_factor(d, box, request%frozen, order, l)
    if (interrupted()) return
    call sub_box(box, order, ordered)
    side = merge(-1, 1, ordered%upper == infinity)
    where (side < 0)
      ordered%upper = -ordered%lower
      ordered%lower = -infinity
    end where
    do i = 1, d
      ordered%cov(:, i) = ordered%cov(:, i)*side*side(i)
      l(:, i) = l(:, i)*side*side(i)
    end do
    deviation = diagonal(l)
    if (request%gradient .and. all(deviation > 0)) allocate (found)
    if (request%adaptive) call propagate(d, ordered, deviation, precision, pull)
    if (request%frozen) then
      call apply(plan%variant, plan%level, request%seed, estimate, found)
    else
      call refine()
    end if
    if (.not. estimate%log_value < infinity) estimate%status = status_failed
    if (.not. allocated(found)) return
    call zero_gradient(gradient, d)
    gradient%lower(order) = merge(found%lower, -found%upper, side > 0)
    gradient%upper(order) = merge(found%upper, 0.0_dp, side > 0)
    gradient%mean(order) = found%mean*side
    do i = 1, d
      gradient%cov(order, order(i)) = found%cov(:, i)*side*side(i)
    end do
  contains
    subroutine apply(variant, level, seed, result, derivatives)
      integer, intent(in) :: variant, level
      integer(i8), intent(in) :: seed
      type(estimate_t), intent(out) :: result
      type(box_gradient_t), intent(out), optional :: derivatives
      real(dp) :: tilt(d)
      integer :: guide
      guide = mod(variant, smoothing_unit)
      if (.not. allocated(samplers(guide)%c)) then
        select case (guide)
        case (plain)
          call new_sampler(samplers(guide), d, ordered, l, 0*side, 0*side)
        case (tilted)
          tilt = pull
          call minimax_tilt(d, ordered, deviation, tilt)
          call new_sampler(samplers(guide), d, ordered, l, 0*side, tilt)
        case default
          call new_sampler(samplers(guide), d, ordered, l, precision*merge(1.0_dp, 0.4_dp, guide == guided), pull)
        end select
      end if
      call sample(samplers(guide), level, variant/smoothing_unit, seed, result, spread, derivatives)
    end subroutine apply

    subroutine refine()
      plan%variant = int(mod(request%max_points, 1000_i8))
      plan%level = int(request%max_points/1000)
      call apply(plan%variant, plan%level, request%seed, estimate, found)
      estimate%rule_error = spread
    end subroutine refine
  end subroutine sample_box
end module mixprobit_box_sampling
