"""What ``--help`` prints below the options of each command."""

_GAMMA = """
Gamma is the strength of a denoiser: the number that it takes after the image,
such as a noise level or the weight of a penalty. It is for values scaled to
about 0..1.
"""
_UNITS = "The noise, the MSE and the bound are in the file's own units.\n"
_RANKING = """
columns:
  PSNR, MSE, SSIM  estimated against the unseen clean picture; means over all
  at least, bound  the PSNR and the MSE that should hold at --confidence
  lead             over the next in dB; a ? means that they cannot be told apart
"""

EPILOGS = {
    "": f"""
examples:
  wildtorch demo
  wildtorch denoise noisy.png -o clean.png --report report.png
  wildtorch evaluate scans/ --model pretrained --model tv
{_GAMMA}""",
    "demo": """
example:
  wildtorch demo -o demo.png
""",
    "denoise": f"""
examples:
  wildtorch denoise noisy.png -o clean.png --report report.png
  wildtorch denoise scans/ -o denoised/ --model tv --json
  wildtorch denoise noisy.png -o clean.png --model pnp \\
      --param gamma=0.02:0.4 --param iterations=1..3
{_GAMMA}{_UNITS}
columns:
  gamma  the strength that was chosen
  noise  its estimated standard deviation
  MSE    the estimated mean squared error against the unseen clean picture
  bound  an MSE that the true one stays below, at --confidence
  PSNR   the estimated MSE in dB, against the peak
  peak   the value that counts as white
  blend  the share that the output has of the noise network's own denoised image
""",
    "evaluate": f"""
examples:
  wildtorch evaluate scans/ --model pretrained --model tv --csv ranking.csv
  wildtorch evaluate noisy.png --model tv --model blind --twin twin.png
{_GAMMA}{_UNITS}{_RANKING}""",
    "score": f"""
example:
  wildtorch score fiji.png care.png --noisy noisy.png --twin twin.png
{_RANKING}""",
    "calibrate": """
example:
  wildtorch calibrate scans/ --twin twins/ -o scope.safetensors

columns, without the profile and with it:
  regret         the PSNR lost against the best strength
  PSNR error     how far the estimated PSNR is from the true one
  bound covers   the pairs whose true MSE is below the bound
  bound / truth  how tight that is
  pilot          the lead of the noise network's own denoised image over the model
""",
    "benchmark": f"""
example:
  wildtorch benchmark --model tv --noise gaussian --level 25 --crop 128
{_GAMMA}
columns:
  oracle    the gamma that the clean picture shows to be best
  regret    the PSNR lost against it
  PSNR      as estimated from the noisy picture, beside the true one
  at least  the PSNR that should hold at --confidence; covers counts how often it did
  warned    the cases with a serious warning
""",
}
