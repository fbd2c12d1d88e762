cmake_minimum_required(VERSION 3.18...3.30)
project(cbfgate LANGUAGES CXX)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# The flight code, under the rules of a flight build.
file(GLOB filter_sources CONFIGURE_DEPENDS px4_fork_patch/core/*.cpp)
add_library(filter STATIC ${filter_sources})
set_target_properties(filter PROPERTIES CXX_STANDARD 14 POSITION_INDEPENDENT_CODE ON)
target_include_directories(filter PUBLIC px4_fork_patch/core)
target_compile_options(filter PRIVATE -fno-exceptions -fno-rtti -fno-math-errno)

file(GLOB simulator_sources CONFIGURE_DEPENDS harness/native/*.cpp)
nanobind_add_module(_native NOMINSIZE ${simulator_sources})
target_include_directories(_native PRIVATE px4_fork_patch/px4)
target_compile_options(_native PRIVATE -fno-math-errno -fno-trapping-math)
target_link_libraries(_native PRIVATE filter)
install(TARGETS _native LIBRARY DESTINATION cbfgate)

add_executable(px4-command harness/native/px4_command/main.cpp)
# It is started over a hundred times in each boot, so it is spared the loader.
include(CheckLinkerFlag)
check_linker_flag(CXX -static can_link_statically)
target_link_options(px4-command PRIVATE -Wl,--as-needed $<$<BOOL:${can_link_statically}>:-static>)
install(TARGETS px4-command RUNTIME DESTINATION cbfgate)

# Loaded into PX4. A fortified longjmp would refuse to change stacks.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|aarch64)$")
  include(CheckIPOSupported)
  check_ipo_supported(RESULT can_optimise_whole)
  file(GLOB scheduler_sources CONFIGURE_DEPENDS harness/native/px4_scheduler/*.cpp)
  add_library(px4-scheduler MODULE ${scheduler_sources})
  set_target_properties(px4-scheduler PROPERTIES CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden
                                                 INTERPROCEDURAL_OPTIMIZATION ${can_optimise_whole})
  target_compile_options(px4-scheduler PRIVATE -U_FORTIFY_SOURCE -fno-exceptions -fno-threadsafe-statics)
  target_link_options(px4-scheduler PRIVATE -Wl,--as-needed)
  target_link_libraries(px4-scheduler PRIVATE ${CMAKE_DL_LIBS})
  install(TARGETS px4-scheduler LIBRARY DESTINATION cbfgate)
endif()

# An editable install reads these from the checkout.
if(NOT SKBUILD_STATE STREQUAL "editable")
  install(DIRECTORY docker models px4_fork_patch worlds DESTINATION cbfgate/data)
  # The image is built from these, so that it runs the same cbfgate as the host.
  install(FILES CMakeLists.txt LICENSE README.md pyproject.toml DESTINATION cbfgate/data)
  install(DIRECTORY harness/native DESTINATION cbfgate/data/harness)
  install(DIRECTORY tests/scenarios DESTINATION cbfgate/data/tests PATTERN __pycache__ EXCLUDE)
endif()
