!> Loops over many rectangles or many densely packed clusters.
module mixprobit_batch
  use mixprobit_box, only: box_gradient_t, box_t
  use mixprobit_cluster, only: integrate_cluster
  use mixprobit_constants, only: dp, i8, infinity, method_cdf, method_exact, status_not_semidefinite, status_too_large
  use mixprobit_interrupt, only: interrupted
  use mixprobit_records, only: aim, estimate_length, estimate_record, option_length, read_request
  use mixprobit_rectangle, only: is_semidefinite, rectangle, small_rectangle
  use mixprobit_request, only: estimate_t, plan_t, request_t, tables_t
  use mixprobit_rows, only: resize, rows_gradient_t, rows_t
  implicit none (type, external)
  private
  public :: rectangles, packed_clusters
contains

  !> With both kinds of error in one figure.
  pure type(estimate_t) function in_all(estimate)
    type(estimate_t), intent(in) :: estimate
    in_all = estimate
    in_all%error = sqrt(estimate%error**2 + estimate%rule_error**2)
  end function in_all

  !> Problems first to last, counted from zero. An argument whose step is zero serves them all.
  !> Each gradient holds the derivatives for lower, upper, mean and cov, side by side.
  subroutine rectangles(d, problems, first, last, lower, upper, mean, cov, tol, steps, options, results, gradients)
    integer, intent(in) :: d, problems, first, last
    real(dp), intent(in) :: lower(d, 0:*), upper(d, 0:*), mean(d, 0:*), cov(d, d, 0:*), tol(0:*)
    integer, intent(in) :: steps(5)
    integer(i8), intent(in) :: options(option_length)
    real(dp), intent(inout) :: results(0:problems - 1, estimate_length), gradients(d, 3 + d, 0:*)
    type(request_t) :: request
    type(box_t) :: box
    type(box_gradient_t) :: found
    type(estimate_t) :: estimate
    integer :: at(5), i, j
    logical :: small
    request = read_request(options)
    allocate (box%lower(d), box%upper(d), box%width(d), box%cov(d, d))
    do i = first, last
      at = i*steps
      if (d > 2 .or. mod(i, 256) == 0) then
        if (interrupted()) return
      end if
      if (i == first .or. steps(4) > 0) then
        box%cov(:, :) = cov(:, :, at(4))
        if (.not. is_semidefinite(d, box%cov)) then
          results(i, :) = estimate_record(estimate_t(status=status_not_semidefinite), method_exact)
          return
        end if
      end if
      small = d <= 3 .and. .not. request%gradient
      do j = 1, d
        box%lower(j) = lower(j, at(1)) - mean(j, at(3))
        box%upper(j) = upper(j, at(2)) - mean(j, at(3))
        box%width(j) = merge(upper(j, at(2)) - lower(j, at(1)), 0.0_dp, upper(j, at(2)) > lower(j, at(1)))
        small = small .and. box%cov(j, j) > 0 .and. (box%lower(j) > -infinity .or. box%upper(j) < infinity)
      end do
      if (small) then
        call small_rectangle(d, box%lower, box%upper, box%width, box%cov, tol(at(5)), estimate)
      else
        call aim(request, options, i, [tol(at(5)), tol(at(5)), 1.0_dp])
        call rectangle(box, request, estimate, found)
      end if
      results(i, :) = estimate_record(in_all(estimate), merge(method_cdf, method_exact, estimate%error > 0))
      if (.not. request%gradient) cycle
      gradients(:, 1, i) = found%lower
      gradients(:, 2, i) = found%upper
      gradients(:, 3, i) = found%mean
      gradients(:, 4:, i) = found%cov
    end do
  end subroutine rectangles

  !> A packed cluster is n, k, block, lower(n), upper(n), count(n), a(n, k). Its gradient has the same layout.
  subroutine packed_clusters(problems, first, last, start, packed, tol, options, tables, results, gradients)
    integer, intent(in) :: problems, first, last
    integer(i8), intent(in) :: start(0:*), options(option_length)
    real(dp), intent(in) :: packed(*), tol(0:*)
    type(tables_t), intent(in), target :: tables
    real(dp), intent(inout) :: results(0:problems - 1, estimate_length), gradients(*)
    type(request_t) :: request
    type(rows_t) :: rows
    type(rows_gradient_t) :: found
    type(estimate_t) :: estimate
    type(plan_t) :: plan
    integer(i8) :: at, n
    integer :: i, j, no_order(0)
    request = read_request(options)
    request%tables => tables
    do i = first, last
      if (interrupted()) return
      at = start(i) + 3
      n = nint(packed(at - 2), i8)
      rows%n = int(n)
      rows%k = nint(packed(at - 1))
      rows%block = nint(packed(at))
      rows%lower = packed(at + 1:at + n)
      rows%upper = packed(at + n + 1:at + 2*n)
      rows%count = packed(at + 2*n + 1:at + 3*n)
      call resize(rows)
      do j = 1, rows%k
        rows%a(:, j) = packed(at + (j + 2)*n + 1:at + (j + 3)*n)
      end do
      call aim(request, options, i, [tol(i), tol(i), 1.0_dp])
      plan = plan_t()
      call integrate_cluster(rows, request, plan, no_order, estimate, found)
      results(i, :) = estimate_record(in_all(estimate), plan%method)
      if (estimate%status == status_too_large) return
      if (.not. request%gradient) cycle
      gradients(at + 1:at + n) = found%lower
      gradients(at + n + 1:at + 2*n) = found%upper
      do j = 1, rows%k
        gradients(at + (j + 2)*n + 1:at + (j + 3)*n) = found%a(:, j)
      end do
    end do
  end subroutine packed_clusters
end module mixprobit_batch
