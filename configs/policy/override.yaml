kind: override # follows the staff, except where the column or the function names an action
column: null
function: null # module:name
reads_observation: null # null finds out where that can be done
