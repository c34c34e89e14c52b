kind: shift
by: ??? # is added to the staff's dose
low: null
high: null
