kind: override # follows the staff, except where the column or the function names an action
column: null
function: null # module:name
reads_observation: null # whether it reads the observation; null tests a function, and assumes that a column does
