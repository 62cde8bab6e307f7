// Looks through the program and its libraries for code that makes socket calls past the wrappers.
#pragma once

// Looks at what has been loaded since the last time, unless the net is there already.
void objects_inspect(void);
