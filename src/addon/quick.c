// Calls that cost no Node-API call for each argument. Numbers go through one shared block, and an array is
// looked at only when it differs from the last one in its place. The other half is quick.ts.
#include <stdlib.h>

#include "addon.h"

// The block holds the arguments, then which function to call. The result replaces the first argument.
enum { WHICH = MAX_ARGUMENTS, BLOCK_LENGTH, MAX_FUNCTIONS = 48 };

typedef struct {
  const export_t *entry;
  lent_t arrays[MAX_ARGUMENTS];
} function_t;

typedef struct {
  double *block;
  napi_ref keeps_block;
  int count;
  function_t functions[MAX_FUNCTIONS];
} caller_t;

static napi_value run(napi_env env, napi_callback_info info) {
  caller_t *caller;
  napi_get_cb_info(env, info, NULL, NULL, NULL, (void **)&caller);
  call_t call = {.env = env, .words = caller->block, .ok = true};
  double which = caller->block[WHICH];
  if (!(which >= 0 && which < caller->count)) return require(&call, false, "no such function"), NULL;
  const function_t *function = &caller->functions[(int)which];
  call.arrays = function->arrays;
  return function->entry->function(&call);
}

static void forget(napi_env env, void *caller, void *hint) {
  (void)hint;
  napi_delete_reference(env, ((caller_t *)caller)->keeps_block);
  free(caller);
}

static caller_t *caller_argument(call_t *call) {
  void *caller = NULL;
  require(call, napi_unwrap(call->env, call->argv[0], &caller) == napi_ok, "expected what quickStart gave");
  return caller;
}

// (block) -> the function that makes the call that the block describes.
EXPORT(quickStart) {
  size_t length;
  double *block = array_argument(call, 0, napi_float64_array, &length);
  if (!require(call, length == BLOCK_LENGTH, "the block has the wrong length")) return NULL;
  caller_t *caller = calloc(1, sizeof *caller);
  if (!require(call, caller, "out of memory")) return NULL;
  caller->block = block;
  napi_create_reference(call->env, call->argv[0], 1, &caller->keeps_block);
  napi_value function;
  napi_create_function(call->env, "run", NAPI_AUTO_LENGTH, run, caller, &function);
  napi_wrap(call->env, function, caller, forget, NULL, NULL);
  return function;
}

// (run, the `quick` of a function, which may be another addon's) -> its number.
EXPORT(quickAdd) {
  caller_t *caller = caller_argument(call);
  void *entry = NULL;
  require(call, napi_get_value_external(call->env, call->argv[1], &entry) == napi_ok, "expected a handle");
  if (!call->ok || !require(call, caller->count < MAX_FUNCTIONS, "too many quick functions")) return NULL;
  function_t *function = &caller->functions[caller->count];
  function->entry = entry;
  for (int place = 0; place < MAX_ARGUMENTS; place++) function->arrays[place] = NO_ARRAY;
  return number_result(call, caller->count++);
}

// (run, number, place, array). The caller keeps the array alive, and lends it again if its length changes.
EXPORT(quickLend) {
  caller_t *caller = caller_argument(call);
  int which = int_argument(call, 1), place = int_argument(call, 2);
  if (!call->ok) return NULL;
  if (require(call, which >= 0 && which < caller->count && place >= 0 && place < MAX_ARGUMENTS,
              "no such place"))
    caller->functions[which].arrays[place] = any_array_argument(call, 3);
  return NULL;
}
