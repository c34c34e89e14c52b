kind: scale
by: ??? # multiplies the staff's dose
low: null
high: null
