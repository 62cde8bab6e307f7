#include "addon.h"

#include <string.h>

static export_t *all_exports;

void add_export(export_t *entry) {
  entry->next = all_exports;
  all_exports = entry;
}

static bool has_type(call_t *call, bool condition, const char *message) {
  if (!condition && call->ok) napi_throw_type_error(call->env, NULL, message);
  call->ok &= condition;
  return condition;
}

bool require(call_t *call, bool condition, const char *message) {
  if (!condition && call->ok) napi_throw_range_error(call->env, NULL, message);
  return call->ok &= condition;
}

double number_argument(call_t *call, int index) {
  if (call->words) {
    double word = call->words[index];
    return has_type(call, word == word, "expected a number") ? word : 0;
  }
  double value = 0;
  has_type(call, napi_get_value_double(call->env, call->argv[index], &value) == napi_ok, "expected a number");
  return value;
}

int32_t int_argument(call_t *call, int index) {
  double value = number_argument(call, index);
  bool fits = value >= INT32_MIN && value <= INT32_MAX && value == (int32_t)value;
  return require(call, fits, "expected a 32-bit integer") ? (int32_t)value : 0;
}

lent_t any_array_argument(call_t *call, int index) {
  lent_t array = {0};
  if (call->words) return call->words[index] == call->words[index] ? NO_ARRAY : call->arrays[index];
  napi_status status = napi_get_typedarray_info(call->env, call->argv[index], &array.type, &array.count,
                                                &array.data, NULL, NULL);
  return status == napi_ok ? array : NO_ARRAY;
}

void *array_argument(call_t *call, int index, napi_typedarray_type type, size_t *count) {
  lent_t array = any_array_argument(call, index);
  if (!has_type(call, array.type == type, "expected a typed array of another type")) array = NO_ARRAY;
  *count = array.count;
  return array.data;
}

bytes_t bytes_argument(call_t *call, int index) {
  bytes_t bytes;
  bytes.data = array_argument(call, index, napi_uint8_array, &bytes.length);
  return bytes;
}

void string_argument(call_t *call, int index, char *into, size_t size) {
  size_t length = 0;
  into[0] = 0;
  napi_status status = napi_get_value_string_utf8(call->env, call->argv[index], NULL, 0, &length);
  if (!has_type(call, status == napi_ok, "expected a string")) return;
  if (!require(call, length < size, "the string is too long")) return;
  napi_get_value_string_utf8(call->env, call->argv[index], into, size, &length);
  require(call, strlen(into) == length, "the string holds a zero byte");
}

napi_value number_result(call_t *call, double value) {
  napi_value result = NULL;
  if (call->words) {
    call->words[0] = value;
  } else if (value >= INT32_MIN && value <= INT32_MAX && value == (int32_t)value) {
    napi_create_int32(call->env, (int32_t)value, &result);
  } else {
    napi_create_double(call->env, value, &result);
  }
  return result;
}

static napi_value dispatch(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  call_t call = {.env = env, .argv = arguments, .ok = true};
  size_t count = MAX_ARGUMENTS;
  void *entry;
  napi_get_cb_info(env, info, &count, call.argv, NULL, &entry);
  return ((export_t *)entry)->function(&call);
}

NAPI_MODULE_INIT() {
  for (export_t *entry = all_exports; entry; entry = entry->next) {
    napi_value function;
    napi_create_function(env, entry->name, NAPI_AUTO_LENGTH, dispatch, entry, &function);
    napi_set_named_property(env, exports, entry->name, function);
    if (!entry->quick) continue;
    napi_value handle;
    napi_create_external(env, entry, NULL, NULL, &handle);
    napi_set_named_property(env, function, "quick", handle);
  }
  return exports;
}
