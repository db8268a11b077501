"""Virtual radios behind the real SoapySDR library: a device module in C++, and the server that feeds it."""
