kind: shift
by: ??? # the amount that is added to the staff's dose
low: null
high: null
