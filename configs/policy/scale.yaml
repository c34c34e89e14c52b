kind: scale
by: ??? # the factor on the staff's dose
low: null
high: null
